import bz2
import random
import struct
import sys

import brotli
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.commands import needs, run
from tests.support.patch_inputs import assert_bounded_or_refused, damaged, edited, prose
from updater.errors import PatchError
from updater.patch.bsdiff import apply_bsdiff, make_bsdiff

OLD = prose(30_000)
NEW = edited(OLD[20_000:] + OLD[:19_000])
COMPRESSORS = {1: bz2.compress, 2: brotli.compress}


def integers(*values):
    return b"".join(struct.pack("<Q", abs(value) | (value < 0) << 63) for value in values)


def written(triples, diff=b"", extra=b"", size=None, kinds=None):
    size = len(diff) + len(extra) if size is None else size
    streams = [b"".join(integers(*triple) for triple in triples), diff, extra]
    packed = [
        COMPRESSORS[kind](data) for kind, data in zip(kinds or (1, 1, 1), streams, strict=True)
    ]
    magic = b"BSDF2" + bytes(kinds) if kinds else b"BSDIFF40"
    return magic + integers(len(packed[0]), len(packed[1]), size) + b"".join(packed)


@pytest.mark.parametrize("kinds", [None, (1, 1, 1), (2, 2, 2), (1, 2, 1), (2, 1, 2)])
@pytest.mark.parametrize("buffer", [bytes, bytearray, memoryview])
def test_triples_add_copy_and_move_both_ways(kinds, buffer):
    patch = written([(0, 0, 4), (2, 1, -6), (2, 0, 0)], b"\0\1\0\xff", b"-", kinds=kinds)
    assert apply_bsdiff(buffer(b"abcdef"), buffer(patch)) == b"eg-aa"


def test_the_source_reads_as_zeros_outside_itself():
    assert apply_bsdiff(b"\1", written([(0, 0, -1), (3, 0, 0)], b"aaa")) == b"aba"


def test_what_follows_the_last_byte_is_ignored():
    patch = written([(1, 1, 0), (9, 9, 9)], b"\0unused", b"bunused", size=2)
    assert apply_bsdiff(b"a", patch + b"next patch") == b"ab"


def test_an_unused_brotli_stream_may_be_absent():
    patch = written([(1, 0, 0)], b"\1", kinds=(2, 2, 2)).removesuffix(brotli.compress(b""))
    assert apply_bsdiff(b"a", patch) == b"b"


@pytest.mark.parametrize(
    ("patch", "cause"),
    [
        (b"BSDIFF40", "header alone needs 32"),
        (b"BSDIFF41" + bytes(24), "not a bsdiff patch"),
        (b"BSDF2\1\7\1" + bytes(24), "diff stream has the unknown compression type 7"),
        (b"BSDIFF40" + integers(-1, 0, 1), "negative size"),
        (b"BSDIFF40" + integers(5, 5, 1), "asks for 42"),
        (b"BSDIFF40" + integers(5, 0, 1) + b"junk!", "control stream cannot be decompressed"),
        (written([], size=1 << 60), "makes 1152921504606846976 bytes"),
        (written([(-1, 2, 0)], size=1), "entry 1 is negative"),
        (written([(0, 1, 0), (2, 0, 0)], size=2), "entry 2 goes past its 2 bytes"),
        (written([(1, 0, 0)], size=2), "control stream ends after 1 of 2"),
        (written([(0, 0, 0)] * 999 + [(0, 1, 0)], extra=b"a"), "control stream ends after 0"),
        (written([(3, 0, 0)], b"a", size=3), "diff stream ends after 1 of 3"),
        (written([(0, 1, 0)], extra=bytes(1 << 20), size=1, kinds=(2, 2, 2)), "does not end"),
        (written([(0, 0, (1 << 63) - 1), (1, 0, 0)], b"a"), "overflow"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(patch, cause):
    with pytest.raises(PatchError, match=cause):
        apply_bsdiff(b"abc", patch)


def test_the_output_limit_is_exact():
    patch = make_bsdiff(OLD, NEW)
    assert apply_bsdiff(OLD, patch, len(NEW)) == NEW
    with pytest.raises(PatchError, match=f"at most {len(NEW) - 1}"):
        apply_bsdiff(OLD, patch, len(NEW) - 1)


@settings(max_examples=300)
@given(damaged(make_bsdiff(OLD, NEW)) | damaged(make_bsdiff(OLD, NEW, use_brotli=True)))
def test_a_damaged_patch_gives_only_our_error(patch):
    assert_bounded_or_refused(apply_bsdiff, OLD, patch, 50_000)


pieces = st.lists(st.sampled_from([OLD[:50], OLD[50:3000], bytes(99)]) | st.binary()).map(b"".join)


@given(pieces, pieces, st.booleans())
def test_a_made_patch_gives_its_target(old, new, use_brotli):
    patch = make_bsdiff(old, new, use_brotli)
    assert patch.startswith(b"BSDF2\2\2\2" if use_brotli else b"BSDIFF40")
    assert apply_bsdiff(old, patch) == new


def test_long_runs_of_zeros_do_not_stall_the_search():
    head, run_of_zeros = random.Random(0).randbytes(1000), bytes(1 << 19)
    old = head + run_of_zeros + b"x" + run_of_zeros * 3
    new = head + run_of_zeros * 2 + b"y" + run_of_zeros
    patch = make_bsdiff(old, new)
    assert apply_bsdiff(old, patch) == new
    assert len(patch) < 300


@needs("bsdiff", "bspatch")
def test_the_original_tools_agree(tmp_path):
    (tmp_path / "old").write_bytes(OLD)
    (tmp_path / "ours").write_bytes(ours := make_bsdiff(OLD, NEW))
    run("bspatch", "old", "new", "ours", cwd=tmp_path)
    assert (tmp_path / "new").read_bytes() == NEW
    run("bsdiff", "old", "new", "theirs", cwd=tmp_path)
    theirs = (tmp_path / "theirs").read_bytes()
    assert apply_bsdiff(OLD, theirs) == NEW
    assert len(ours) < len(theirs) * 1.1


def test_applying_does_not_import_numpy():
    patch = written([(0, 1, 0)], extra=b"a")
    code = f"import sys, updater.patch.imgdiff as m; m.apply_any(b'', {patch}); print(*sys.modules)"
    assert "numpy" not in run(sys.executable, "-c", code).text.split()
