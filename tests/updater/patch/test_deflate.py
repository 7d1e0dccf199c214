import re
import struct
import sys
import zlib
from pathlib import Path

import pytest

from tests.support.commands import needs, run
from tests.support.patch_inputs import prose
from updater.errors import MissingToolError, PatchError
from updater.patch import deflate, system_zlib
from updater.patch.deflate import Settings, inflate, require_classic_zlib

TEXT = prose(300_000)
DEFLATED = deflate.deflate(TEXT, Settings(6))


@pytest.fixture
def unlike_zlib(monkeypatch):
    """Makes Python's zlib give valid streams with other bytes, as zlib-ng does."""
    real = zlib.compressobj
    monkeypatch.setattr(zlib, "compressobj", lambda *args: real(*args[:4], zlib.Z_FILTERED))
    deflate._classic_encoder.cache_clear()
    yield
    deflate._classic_encoder.cache_clear()


@pytest.mark.usefixtures("unlike_zlib")
def test_the_systems_zlib_stands_in():
    if not any(map(deflate.is_classic, system_zlib.system_encoders())):
        pytest.skip("needs a classic libz")
    assert deflate.deflate(TEXT, Settings(6)) == DEFLATED
    with pytest.raises(PatchError, match="level=77"):
        deflate.deflate(TEXT, Settings(77))


@pytest.mark.usefixtures("unlike_zlib")
def test_with_no_classic_zlib_the_package_to_install_is_named(monkeypatch):
    monkeypatch.setattr(system_zlib, "_LIBRARY_NAMES", ["no-such-libz.so"])
    with pytest.raises(MissingToolError, match=r"zlib-ng.*zlib1g"):
        require_classic_zlib()


@needs("ldconfig")
@pytest.mark.parametrize("variable", ["LD_LIBRARY_PATH", "LD_PRELOAD"])
def test_the_wheels_zlib_serves_where_every_other_picks_other_matches(tmp_path, variable):
    path = re.search(r"libz\.so\.1 .*=> (\S+)", run("ldconfig", "-p").text)[1]
    level_6, hasty = struct.pack("=4H", 8, 16, 128, 128), struct.pack("=4H", 4, 4, 8, 4)
    (tmp_path / "libz.so.1").write_bytes(Path(path).read_bytes().replace(level_6, hasty))
    code = (
        "import sys, zlib; from updater.patch.deflate import *; text = sys.stdin.buffer.read();"
        "ours = deflate(text, Settings(6)); assert ours != zlib.compress(text, 6, -15);"
        "sys.stdout.buffer.write(ours)"
    )
    place = tmp_path / ("libz.so.1" if variable == "LD_PRELOAD" else "")
    assert run(sys.executable, "-c", code, input=TEXT, env={variable: place}).stdout == DEFLATED


def test_inflating_finds_the_end_of_the_stream():
    assert inflate(DEFLATED + TEXT, len(TEXT)) == (TEXT, len(DEFLATED))


@pytest.mark.parametrize(
    ("data", "limit", "cause"),
    [
        (DEFLATED, len(TEXT) - 1, "holds more than 299999"),
        (DEFLATED[:-1], len(TEXT), "cut short"),
        (b"\xff", 9, "not a deflate stream"),
    ],
    ids=["long", "short", "other"],
)
def test_a_bad_stream_is_refused(data, limit, cause):
    with pytest.raises(PatchError, match=cause):
        inflate(data, limit)
