"""The makers of PUFFDIFF and Zucchini patches, and the search in a large source."""

import gzip
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.dex_programs import dex_program
from tests.support.elf_programs import MACHINES, elf_program
from tests.support.patch_inputs import edited, prose
from updater.patch import bsdiff_matches, contents, puff
from updater.patch.bsdiff import apply_bsdiff, make_bsdiff
from updater.patch.hash_tree import reader
from updater.patch.puffdiff import apply_puffdiff
from updater.patch.puffdiff_maker import make_puffdiff
from updater.patch.zucchini import apply_zucchini
from updater.patch.zucchini.maker import make_zucchini


def blocks_of(data):
    return [b for member in contents.find_members(reader(data), len(data)) for b in member.blocks]


def flushed_gzip(data, level, step):
    packer = zlib.compressobj(level, wbits=31)
    parts = (packer.compress(data[at : at + step]) + packer.flush(at // step % 2 + 1)
             for at in range(0, len(data), step))  # fmt: skip
    return b"".join(parts) + packer.flush()


@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(1, 9), st.sampled_from([700, 5000, 99_999]))
def test_puffdiff_gives_its_target_whatever_the_blocks(seed, level, step):
    text = prose(20_000, seed)
    old, new = (b"x" + flushed_gzip(one, level, step) for one in (text, text + edited(text[:99])))
    patch = make_puffdiff(old, new, blocks_of(old), blocks_of(new))
    assert apply_puffdiff(old, patch, len(new)) == new


def test_both_ways_of_measuring_blocks_agree(monkeypatch):
    data = b"".join(gzip.compress(prose(size, size) + b"end" * 9) for size in range(0, 2000, 40))
    quick = blocks_of(data)
    monkeypatch.setattr(contents, "measure_block", puff.measure_block)
    assert blocks_of(data) == quick
    assert len(quick) == 50


def program(name, version):
    return bytes((dex_program(version, 60) if name == b"DEX " else elf_program(name, version)).data)


@pytest.mark.parametrize("name", [*MACHINES, b"DEX "])
def test_zucchini_finds_a_program_among_other_data(name):
    old, new = (prose(999 + n) + program(name, n) + prose(5000, 1) for n in (0, 1))
    patch = make_zucchini(old, new)
    assert apply_zucchini(old, patch, len(new)) == new
    assert len(patch) < len(zlib.compress(program(name, 1)))


def test_zucchini_passes_over_what_android_would_not_parse():
    old, new = program(b"EA64", 0), program(b"EA64", 1)
    assert make_zucchini(old, new[:16] + b"\1" + new[17:]) is None  # a kernel module
    assert make_zucchini(old, new[:-9]) is None


def test_a_large_source_is_searched_wherever_the_data_has_gone(monkeypatch):
    for name, size in ("_LARGEST_SEARCH", 96), ("_WINDOW_SIZE", 32), ("_MARGIN", 16):
        monkeypatch.setattr(bsdiff_matches, name, size * 1024)
    parts = [prose(50_000, seed) for seed in range(8)]
    old, new = b"".join(parts), edited(b"".join(reversed(parts)))
    patch = make_bsdiff(old, new)
    assert apply_bsdiff(old, patch) == new
    assert len(patch) < len(zlib.compress(new)) // 20
