import random

import lz4.block
import pytest
from hypothesis import given, settings

from tests.support.erofs_files import BLOCK, Change, wrap
from tests.support.patch_inputs import assert_bounded_or_refused, damaged, edited, prose
from updater.errors import MissingToolError, PatchError
from updater.patch import liblz4, puffdiff
from updater.patch.bsdiff import make_bsdiff
from updater.patch.lz4diff import PUFFDIFF, apply_lz4diff, require_lz4

OLD = prose(25_000) + random.Random(0).randbytes(9000) + prose(20_000, seed=1)
NEW = edited(OLD)
SAMPLE = Change(OLD, NEW)


@pytest.fixture
def change():
    return Change(OLD, NEW)


@pytest.fixture
def reloaded():
    liblz4.releases.cache_clear()
    yield
    liblz4.releases.cache_clear()


@pytest.mark.parametrize("hc_level", [None, 3, 9, 12])
@pytest.mark.parametrize("zeros_first", [False, True])
def test_compressed_and_plain_blocks_are_rebuilt(hc_level, zeros_first):
    change = Change(OLD, NEW, hc_level=hc_level, zeros_first=zeros_first)
    assert {b.stored_size < b.expanded_size for b in change.header.target.blocks} == {True, False}
    source, patch = bytearray(change.source), memoryview(change.patch)
    assert apply_lz4diff(source, patch, len(change.target)) == change.target


def test_the_blocks_made_are_lz4():
    first = apply_lz4diff(SAMPLE.source, SAMPLE.patch)[:BLOCK].lstrip(b"\0")
    size = SAMPLE.header.target.blocks[0].expanded_size
    assert lz4.block.decompress(first, size) == NEW[:size]


def test_a_fix_up_patch_turns_our_block_into_the_images(change):
    ours = change.target[BLOCK : 2 * BLOCK]
    theirs = ours[:-4] + b"else"
    change.header.target.blocks[1].fix_up = make_bsdiff(ours, theirs)
    assert apply_lz4diff(change.source, change.patch) == change.target.replace(ours, theirs)


def test_the_inner_patch_may_be_a_puffdiff(change):
    sizes = puffdiff.PuffdiffHeader(src={"puff_length": len(OLD)}, dst={"puff_length": len(NEW)})
    header = sizes.SerializeToString()
    change.inner_patch = puffdiff.MAGIC + len(header).to_bytes(4) + header + change.inner_patch
    change.header.inner_type = PUFFDIFF
    assert apply_lz4diff(change.source, change.patch) == change.target


def test_bytes_after_the_listed_blocks_are_not_compressed(change):
    change.inner_patch = make_bsdiff(OLD + b"old xattrs", NEW + b"new xattrs")
    source, target = change.source + b"old xattrs", change.target + b"new xattrs"
    assert apply_lz4diff(source, change.patch, len(target)) == target
    with pytest.raises(PatchError, match="at most"):
        apply_lz4diff(source, change.patch, len(target) - 1)


class OtherRelease:
    version = "0.1"

    def __init__(self, real):
        self.decompress = real.decompress
        self.fill = lambda *args: real.fill(*args[:-1], None)


def test_the_release_of_lz4_that_gives_the_promised_block_is_used(monkeypatch):
    real = liblz4.releases()[0]
    monkeypatch.setattr(liblz4, "releases", lambda: (OtherRelease(real), real))
    assert apply_lz4diff(SAMPLE.source, SAMPLE.patch) == SAMPLE.target
    monkeypatch.setattr(liblz4, "releases", lambda: (OtherRelease(real),))
    with pytest.raises(PatchError, match=r"liblz4 0\.1: .* different version of LZ4"):
        apply_lz4diff(SAMPLE.source, SAMPLE.patch)


@pytest.mark.usefixtures("reloaded")
def test_the_wheel_alone_is_enough(monkeypatch):
    monkeypatch.setattr(liblz4, "_SYSTEM_NAMES", ())
    assert apply_lz4diff(SAMPLE.source, SAMPLE.patch) == SAMPLE.target


@pytest.mark.usefixtures("reloaded")
def test_with_no_liblz4_the_package_to_install_is_named(monkeypatch):
    monkeypatch.setattr(liblz4, "_paths", lambda: ["no-such-liblz4.so"])
    with pytest.raises(MissingToolError, match="liblz4-1"):
        require_lz4()


@pytest.mark.parametrize(
    ("part", "field", "value", "cause"),
    [
        (lambda h: h, "inner_type", 2, "unknown type 2"),
        (lambda h: h.target.algorithm, "type", 0, "unknown compression algorithm 0"),
        (lambda h: h.target.blocks[1], "expanded_offset", 1, "block 1 starts at 1"),
        (lambda h: h.source.blocks[0], "expanded_size", 1 << 40, "block 0 cannot hold"),
        (lambda h: h.source.blocks[0], "stored_size", 1 << 40, "source ends inside block 0"),
        (lambda h: h.source.blocks[-1], "expanded_size", 50_000, "does not expand to 50000"),
        (lambda h: h.target.blocks[-1], "expanded_size", 50_000, "its blocks need"),
        (lambda h: h.target.blocks[0], "fix_up", make_bsdiff(b"", b"a"), "makes 1 of 4096"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_header_is_named(change, part, field, value, cause):
    setattr(part(change.header), field, value)
    with pytest.raises(PatchError, match=cause):
        apply_lz4diff(change.source, change.patch)


@pytest.mark.parametrize(
    ("patch", "cause"),
    [
        (b"LZ4DIFF", "not an LZ4DIFF patch"),
        (wrap(SAMPLE.header, b"", version=2), "Unsupported lz4diff version: 2"),
        (SAMPLE.patch[:99], "claims a header of"),
    ],
    ids=["magic", "version", "short"],
)
def test_a_wrong_start_is_named(patch, cause):
    with pytest.raises(PatchError, match=cause):
        apply_lz4diff(SAMPLE.source, patch)


@settings(max_examples=200)
@given(damaged(SAMPLE.patch), damaged(SAMPLE.source))
def test_a_damaged_patch_or_source_gives_only_our_error(patch, source):
    assert_bounded_or_refused(apply_lz4diff, SAMPLE.source, patch, len(SAMPLE.target))
    assert_bounded_or_refused(apply_lz4diff, source, SAMPLE.patch, len(SAMPLE.target))
