import gzip
import struct
import zlib

import pytest
from hypothesis import given, settings

from tests.support.patch_inputs import assert_bounded_or_refused, damaged, edited, prose
from updater.errors import PatchError
from updater.patch.bsdiff import make_bsdiff
from updater.patch.deflate import Settings, deflate
from updater.patch.imgdiff import apply_any, apply_imgdiff

OLD = prose(3000)
NEW = edited(OLD)
OLD_STREAM = zlib.compress(OLD, wbits=-15)
SOURCE = b"head" + OLD_STREAM + b"tail"
STREAM_PLACE = 4, len(OLD_STREAM)
LEVEL_9 = Settings(9)


def raw(data):
    return 3, None, struct.pack("<I", len(data)) + data, b""


def normal(start, size, patch):
    return 0, (start, size), b"", patch


def deflated(old=OLD, new=NEW, options=LEVEL_9, sizes=None, place=STREAM_PLACE):
    sizes = sizes or (len(old), len(new))
    return 2, place, struct.pack("<QQ5i", *sizes, *options), make_bsdiff(old, new)


def written(*chunks, magic=b"IMGDIFF2"):
    offset = 12 + sum(4 + 24 * bool(place) + len(rest) for _, place, rest, _ in chunks)
    records = magic + struct.pack("<I", len(chunks))
    for kind, place, rest, patch in chunks:
        records += struct.pack("<I", kind)
        records += (struct.pack("<QQQ", *place, offset) if place else b"") + rest
        offset += len(patch)
    return records + b"".join(chunk[3] for chunk in chunks)


PATCH = written(normal(0, 4, make_bsdiff(b"head", b"HEAD")), deflated(), raw(b"end"))
TARGET = b"HEAD" + deflate(NEW, LEVEL_9) + b"end"


@pytest.mark.parametrize("buffer", [bytes, bytearray, memoryview])
def test_normal_deflate_and_raw_chunks_are_joined(buffer):
    assert apply_imgdiff(buffer(SOURCE), buffer(PATCH), len(TARGET)) == TARGET


def test_every_zlib_setting_is_obeyed():
    options = Settings(4, 8, -10, 3, zlib.Z_FILTERED)
    assert apply_imgdiff(SOURCE, written(deflated(options=options))) == deflate(NEW, options)


def test_a_version_1_gzip_chunk_has_its_header_and_trailer():
    old, new = gzip.compress(OLD, mtime=1), gzip.compress(NEW, mtime=2)
    _, place, rest, patch = deflated(place=(0, len(old)))
    chunk = 1, place, rest + struct.pack("<I", 10) + new[:10] + new[-8:], patch
    expected = new[:10] + deflate(NEW, LEVEL_9) + new[-8:]
    assert apply_any(old, written(chunk, magic=b"IMGDIFF1")) == expected


def test_bonus_data_follows_the_source_of_the_second_chunk_only():
    bonus = prose(999, seed=1)
    patch = written(deflated(), deflated(OLD + bonus, bonus + NEW))
    expected = deflate(NEW, LEVEL_9) + deflate(bonus + NEW, LEVEL_9)
    assert apply_any(SOURCE, patch, bonus=bonus) == expected
    with pytest.raises(PatchError, match=r"chunk 1 .* bonus data has 0"):
        apply_any(SOURCE, patch)


def test_a_deflate_chunk_may_have_no_source():
    assert apply_imgdiff(b"", written(deflated(b"", place=(0, 0)))) == deflate(NEW, LEVEL_9)


@pytest.mark.parametrize("use_brotli", [False, True])
def test_apply_any_takes_bsdiff_too(use_brotli):
    assert apply_any(OLD, make_bsdiff(OLD, NEW, use_brotli)) == NEW


@pytest.mark.parametrize(
    ("patch", "cause"),
    [
        (b"PK\3\4", "Unknown patch file format"),
        (PATCH[:50], "cut short"),
        (b"IMGDIFF2\xff\xff\xff\xff", "claims 4294967295 chunks"),
        (written((4, None, b"", b"")), "chunk 0 is unknown type 4"),
        (written(normal(1, len(SOURCE), b"")), "source data too short"),
        (written(deflated(place=(5, 99))), "source is not what the patch was made from"),
        (written(deflated(sizes=(1 << 40, 1))), "the limit is"),
        (written(deflated(sizes=(len(OLD), 1 << 40))), "at most"),
        (written(deflated(sizes=(len(OLD), 9999))), "instead of 9999"),
        (written(deflated(options=Settings(6, method=1))), "zlib refuses"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(patch, cause):
    with pytest.raises(PatchError, match=cause):
        apply_any(SOURCE, patch)


@pytest.mark.parametrize("limit", [3, 100, len(TARGET) - 1])
def test_no_kind_of_chunk_passes_the_output_limit(limit):
    with pytest.raises(PatchError, match="at most"):
        apply_imgdiff(SOURCE, PATCH, limit)


@settings(max_examples=300)
@given(damaged(PATCH), damaged(SOURCE))
def test_a_damaged_patch_or_source_gives_only_our_error(patch, source):
    assert_bounded_or_refused(apply_imgdiff, SOURCE, patch, 9999)
    assert_bounded_or_refused(apply_imgdiff, source, PATCH, 9999)
