"""The rule for what Python code a ramdisk holds."""

import re
from pathlib import Path

import pytest

from otatools.ramdisk.imports import reachable
from otatools.ramdisk.requirements import DEVICE_PACKAGES, device_requirements
from otatools.ramdisk.system import places_of

LIBRARY = {
    "big/__init__.py": b"from . import core\ndef __getattr__(_):\n import big.fft, big.ma, extra",
    "big/core.py": b"",
    "big/loaded_by_name.py": b"",
    "big/table.dat": None,
    "big/fft/__init__.py": b"import cmath",
    "big/ma.py": b"",
    "cmath.cpython-311-x86_64-linux-gnu.so": None,
    "extra.py": b"",
    "unused.py": b"this is never compiled",
}
CORE = {"big/__init__.py", "big/core.py", "big/loaded_by_name.py", "big/table.dat", "extra.py"}
FFT = {"big/fft/__init__.py", "cmath.cpython-311-x86_64-linux-gnu.so"}


@pytest.mark.parametrize(
    ("source", "kept"),
    [
        ("fft = 'import big'", set()),
        ("class A:\n def f(self):\n  import big.core", CORE),
        ("from big import fft", CORE | FFT),
        ("import big as b\ndef f(): return b.ma.mask", CORE | {"big/ma.py"}),
        ("try: import absent\nexcept ImportError: from extra import *", {"extra.py"}),
    ],
)
def test_what_can_be_imported_is_kept_and_nothing_else(source, kept):
    files = {**LIBRARY, "app.py": source.encode()}
    assert set(reachable(files, ["app"], [])) == kept | {"app.py"}


def test_what_an_extension_imports_by_name_is_kept():
    files = {**LIBRARY, "big/_core.so": b"\0big.ma\0big.fftshift\0"}
    assert set(reachable(files, ["big"], [])) == CORE | {"big/_core.so", "big/ma.py"}


def test_only_our_own_docstrings_are_kept():
    files = {"app.py": b'"the help"\nimport lib', "lib.py": b'"the manual"'}
    kept = reachable(files, ["app"], ["app"])
    assert b"the help" in kept["app.py"]
    assert b"the manual" not in kept["lib.py"]


def test_wheels_are_fetched_only_for_what_is_imported(tmp_path):
    (tmp_path / "a.py").write_text("def f():\n    from google.protobuf import message\n")
    assert [re.split("[<>=]", text)[0] for text in device_requirements([tmp_path])] == ["protobuf"]


def test_a_device_asks_numpy_for_nothing_that_needs_blas():
    needs_blas = re.compile(
        r"\S @=? \S|\.(v?dot|matmul|matvec|vecdot|vecmat|inner|tensordot|einsum|linalg|convolve"
        r"|correlate|cov|corrcoef|polyfit|polynomial)\b"
    )
    for place in (place for name in DEVICE_PACKAGES for place in places_of(name)):
        for path in Path(place).rglob("*.py"):
            text = path.read_text()
            assert not ("numpy" in text and needs_blas.search(text)), path
