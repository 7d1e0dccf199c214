"""Leaves out numpy's OpenBLAS, which is a quarter of a ramdisk.

A device's code works on integers, and numpy calls BLAS only for floats: in products of matrices, in
numpy.linalg, and in two self-checks when it is imported. Those checks are dropped, and the library
is unlinked. A call that was missed would crash, so any numpy but the tested one is left whole.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from otatools.ramdisk.elf import Elf

TESTED_NUMPY = "2.4"

_LIBRARY, _SYMBOLS = "libscipy_openblas", "scipy_"
_SELF_CHECKS = re.compile(rb"^( +)(?:_sanity_check|blas_fpe_check)\(\)$", re.MULTILINE)


def without_blas(files: Mapping[str, Path]) -> dict[str, bytes]:
    """Returns new contents for some of the files, which are named as in "numpy/version.py"."""
    version = files.get("numpy/version.py")
    if version is None or f'\nversion = "{TESTED_NUMPY}.' not in version.read_text():
        return {}
    edited = {}
    for name, path in files.items():
        if name.startswith("numpy/") and name.endswith(".so"):
            extension = Elf(path.read_bytes())
            if any(library.startswith(_LIBRARY) for library in extension.needs()):
                edited[name] = extension.unlinked(_LIBRARY, _SYMBOLS)
    if edited:
        start = "numpy/__init__.py"
        edited[start] = _SELF_CHECKS.sub(rb"\1pass", files[start].read_bytes())
    return edited
