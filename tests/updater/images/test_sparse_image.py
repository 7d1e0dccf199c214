import contextlib
import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.commands import needs, run
from updater.base.source import BytesSource
from updater.errors import PackageError
from updater.images.sparse_image import RegionKind, SparseImage, is_sparse_image


def chunk(code, blocks, body=b""):
    return struct.pack("<HHII", code, 0, blocks, 12 + len(body)) + body


def sparse(blocks, *chunks):
    header = struct.pack("<IHHHHIIII", 0xED26FF3A, 1, 0, 28, 12, 8, blocks, len(chunks), 0)
    return header + b"".join(chunks)


SAMPLE = sparse(
    7,
    chunk(0xCAC1, 2, b"sixteen raw byte"),
    chunk(0xCAC3, 3),
    chunk(0xCAC4, 0, b"crc."),
    chunk(0xCAC2, 2, b"fill"),
)
EXPANDED = b"sixteen raw byte" + bytes(24) + b"fill" * 4


@needs("img2simg")
def test_reads_what_img2simg_wrote(tmp_path):
    noise = random.Random(0).randbytes
    raw = noise(3 << 19) + bytes(3 << 20) + b"\xde\xad\xbe\xef" * 2048 + noise(4096)
    (tmp_path / "raw").write_bytes(raw)
    run("img2simg", tmp_path / "raw", tmp_path / "sparse")
    stored = (tmp_path / "sparse").read_bytes()
    image = SparseImage(BytesSource(stored))
    assert is_sparse_image(stored)
    assert not is_sparse_image(raw)
    assert image.read(0, image.size) == raw
    pieces = [piece for region in image.regions() for piece in image.chunks(region)]
    assert b"".join(pieces) == raw
    assert max(map(len, pieces)) == 1 << 20


def test_regions_cover_the_image():
    regions = SparseImage(BytesSource(SAMPLE)).regions()
    assert [(each.kind, each.offset, each.length, each.is_zeros) for each in regions] == [
        (RegionKind.RAW, 0, 16, False),
        (RegionKind.DONT_CARE, 16, 24, True),
        (RegionKind.FILL, 40, 16, False),
    ]


def test_every_range_can_be_read():
    image = SparseImage(BytesSource(SAMPLE))
    for start in range(57):
        for end in range(start, 57):
            assert image.read(start, end - start) == EXPANDED[start:end]
    with pytest.raises(PackageError, match="expands to 56 bytes"):
        image.read(50, 7)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SAMPLE[:-1], "cut off"),
        (SAMPLE[:10], "cut off"),
        (sparse(2, chunk(0xCAC3, 1)), "hold 8 of its 16 bytes"),
        (sparse(1, chunk(0xCAC9, 1)), "unknown type 0xcac9"),
        (sparse(1, chunk(0xCAC1, 1, b"few")), "chunk 1 has 15 bytes where 20"),
    ],
)
def test_damage_is_named(data, message):
    with pytest.raises(PackageError, match=f"system.img is not a valid .*{message}"):
        SparseImage(BytesSource(data), "system.img")


@given(st.integers(0, len(SAMPLE) - 1), st.binary(max_size=4))
def test_any_damage_gives_our_own_error(place, replacement):
    data = SAMPLE[:place] + replacement + SAMPLE[place + len(replacement) :]
    with contextlib.suppress(PackageError):
        image = SparseImage(BytesSource(data))
        length = min(image.size, 100)
        assert len(image.read(image.size - length, length)) == length
