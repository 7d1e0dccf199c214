import gzip
import random
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.commands import run
from tests.support.patch_inputs import assert_bounded_or_refused, damaged, prose
from tests.support.puffin import make_zip, puff_file, puffdiff_parts, wrap
from tests.support.zucchini import raw_patch
from updater.errors import PatchError
from updater.patch.bsdiff import make_bsdiff
from updater.patch.puffdiff import apply_puffdiff


def gzip_file(data):
    packed = gzip.compress(data, mtime=0)
    return packed, [(80, 8 * (len(packed) - 18))]


def empty_blocks(starts, size):
    """Set bits, but for an empty fixed block of ten bits at each of `starts`."""
    bits = (1 << 8 * size) - 1
    for start in starts:
        bits ^= 0b1111111101 << start
    return bits.to_bytes(size, "little"), [(start, 10) for start in starts]


OLD = make_zip({"a": prose(900), "empty": b"", "noise": random.Random(0).randbytes(300)})
NEW = make_zip({"a": b"new " + prose(900), "b": prose(900, 1), "empty": b""}, level=9)
PATCH = wrap(*puffdiff_parts(OLD, NEW))


def test_a_zip_is_rebuilt():
    assert apply_puffdiff(OLD[0], PATCH, len(NEW[0])) == NEW[0]


def test_a_small_change_to_a_gzip_file_needs_a_small_patch():
    old, new = gzip_file(prose(40000)), gzip_file(b"#" + prose(40000))
    patch = wrap(*puffdiff_parts(old, new))
    assert apply_puffdiff(old[0], patch, len(new[0])) == new[0]
    assert len(patch) < len(make_bsdiff(old[0], new[0])) / 4


def test_the_inner_patch_may_be_zucchini():
    patch = wrap(*puffdiff_parts(OLD, NEW, raw_patch, inner_type=1))
    assert apply_puffdiff(OLD[0], patch, len(NEW[0])) == NEW[0]


def test_it_works_without_the_c_extension(tmp_path):
    (tmp_path / "old").write_bytes(OLD[0])
    (tmp_path / "patch").write_bytes(PATCH)
    script = (
        "import sys; sys.modules['updater.patch._puff'] = None\n"
        "from updater.patch.puffdiff import apply_puffdiff\n"
        "old, patch = (open(name, 'rb').read() for name in ('old', 'patch'))\n"
        "sys.stdout.buffer.write(apply_puffdiff(old, patch, 1 << 20))"
    )
    assert run(sys.executable, "-c", script, cwd=tmp_path).stdout == NEW[0]


def test_bits_between_blocks_are_moved_to_the_bottom_of_their_bytes():
    block = b"\0\0\x20\xff\x81"
    source, extents = empty_blocks([3, 15, 25], size=6)
    expected = b"\x07" + block + b"\x03" + block + block + b"\x1f\xff"
    header, _ = puffdiff_parts((source, extents), (expected, []))
    unchanged = make_bsdiff(expected, expected)
    assert puff_file(source, extents)[0] == expected
    assert apply_puffdiff(source, wrap(header, unchanged), 100) == expected


@given(st.lists(st.integers(0, 20), max_size=8), st.integers(0, 2))
def test_blocks_may_lie_at_any_bits(gaps, tail):
    starts = [sum(gaps[: index + 1]) + 10 * index for index in range(len(gaps))]
    file = empty_blocks(starts, -(-(sum(gaps) + 10 * len(gaps)) // 8) + tail)
    assert apply_puffdiff(OLD[0], wrap(*puffdiff_parts(OLD, file)), 100) == file[0]
    puffed = puff_file(*file)[0]
    assert apply_puffdiff(file[0], wrap(*puffdiff_parts(file, (puffed, []))), 100) == puffed


def grow(message, field, amount):
    setattr(message, field, getattr(message, field) + amount)


def grow_last_puff(stream, size):
    grow(stream.puffs[-1], "length", 8 * size)
    grow(stream, "puff_length", size)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda h: grow(h, "type", 7), "type 7"),
        (lambda h: h.src.puffs.pop(), "3 deflate extents and 2 puffs"),
        (lambda h: grow(h.dst.deflates[1], "offset", -1000), "target has a misplaced"),
        (lambda h: grow(h.src.puffs[0], "offset", 8), "source has a misplaced"),
        (lambda h: h.dst.ClearField("puff_length"), "ends inside its last deflate extent"),
        (lambda h: grow(h.dst, "puff_length", 1 << 60), "describes a target of"),
        (lambda h: grow(h.dst, "puff_length", 1), "inner patch gives"),
        (lambda h: grow_last_puff(h.src, 1 << 50), "source puffs to .* the limit is"),
        (lambda h: grow_last_puff(h.src, 1), "shorter than declared"),
        (lambda h: grow_last_puff(h.src, -1), "longer than declared"),
    ],
)
def test_a_bad_header_is_refused_with_its_fault(damage, cause):
    header, inner = puffdiff_parts(OLD, NEW)
    damage(header)
    with pytest.raises(PatchError, match=cause):
        apply_puffdiff(OLD[0], wrap(header, inner), 1 << 20)


@pytest.mark.parametrize(
    ("source", "patch", "max_size", "cause"),
    [
        (OLD[0], b"BSDIFF40", 9999, "not a puffdiff patch"),
        (OLD[0], PATCH[:20], 9999, "cut short"),
        (OLD[0], b"PUF1\0\0\0\1\xff", 9999, "not valid protobuf"),
        (OLD[0], PATCH, len(NEW[0]) - 1, f"target of {len(NEW[0])} bytes"),
        (OLD[0][:-1], PATCH, 9999, f"source of {len(OLD[0])} bytes"),
        (bytes(len(OLD[0])), PATCH, 9999, "does not fit its source: .* at byte 31"),
    ],
    ids=range(6),
)
def test_what_does_not_fit_is_refused(source, patch, max_size, cause):
    with pytest.raises(PatchError, match=cause):
        apply_puffdiff(source, patch, max_size)


def test_a_target_that_is_no_puff_is_refused():
    header, _ = puffdiff_parts(OLD, NEW)
    inner = make_bsdiff(puff_file(*OLD)[0], bytes(header.dst.puff_length))
    with pytest.raises(PatchError, match="gives a bad target"):
        apply_puffdiff(OLD[0], wrap(header, inner), 9999)


@settings(max_examples=300)
@given(st.tuples(damaged(OLD[0]), st.just(PATCH)) | st.tuples(st.just(OLD[0]), damaged(PATCH)))
def test_damage_gives_our_error_or_output_within_the_limit(inputs):
    assert_bounded_or_refused(apply_puffdiff, *inputs, len(NEW[0]))
