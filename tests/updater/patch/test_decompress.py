"""xz decodes alike with the wheel's liblzma and with Python's."""

import lzma
import random
import sys

import pytest

from updater.base.sizes import MIB
from updater.errors import PatchError
from updater.patch import decompress

DATA = random.Random(0).randbytes(5000) * 500
PACKED = lzma.compress(DATA, check=lzma.CHECK_CRC32, preset=0)


@pytest.fixture(autouse=True, params=["lzma_mt", "lzma"])
def library(request, monkeypatch):
    pytest.importorskip(request.param)
    if request.param == "lzma":
        monkeypatch.setitem(sys.modules, "lzma_mt", None)
    decompress._xz_library.cache_clear()
    assert decompress._xz_library().__name__ == request.param
    yield
    decompress._xz_library.cache_clear()


@pytest.mark.parametrize("step", [7, len(PACKED)])
def test_output_comes_in_bounded_chunks(step):
    pieces = (PACKED[at : at + step] for at in range(0, len(PACKED), step))
    chunks = list(decompress.decompress_xz(pieces, len(DATA)))
    assert b"".join(chunks) == DATA
    assert max(map(len, chunks)) <= MIB


@pytest.mark.parametrize(
    "data", [b"", b"no xz stream at all", PACKED[:-1], PACKED[:900] + b"!" + PACKED[901:]], ids=len
)
def test_damage_is_a_patch_error(data):
    with pytest.raises(PatchError, match="xz data cannot be decompressed"):
        list(decompress.decompress_xz([data], len(DATA)))


def test_a_large_output_limits_the_dictionary(monkeypatch):
    monkeypatch.setattr(decompress, "MAX_XZ_MEMORY", 100_000)
    with pytest.raises(PatchError, match="limit"):
        list(decompress.decompress_xz([PACKED], len(DATA)))
