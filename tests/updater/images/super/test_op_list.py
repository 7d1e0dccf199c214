import contextlib
import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.base.sizes import MIB
from updater.errors import PackageError
from updater.images.super.metadata import Disk, Extent, Geometry, LayoutError, Metadata
from updater.images.super.op_list import apply_op_list, parse_op_list
from updater.images.super.outline import Outline, outline_after, outline_before
from updater.images.super.planner import Planner

EMPTY = Metadata(Geometry(65536, 2, 4096), (Disk("super", 17 * MIB, MIB, MIB),), {"default": 0}, {})
FULL = b"""remove_all_groups
add_group main 8388608
add system main
add vendor main
resize system 4194304
resize vendor 0x200000
"""
INCREMENTAL = b"""# Move partition vendor from main to default
move vendor default
# Shrink partition vendor from 2097152 to 4096
resize vendor 4096
remove odm
resize_group main 6291456
add_group soc 0
move vendor soc
"""


def after(*op_lists, suffix=""):
    metadata = EMPTY
    for op_list in op_lists:
        metadata = apply_op_list(metadata, parse_op_list(op_list), suffix)
    return metadata


def layout(metadata):
    return metadata.groups, {name: (p.group, p.size) for name, p in metadata.partitions.items()}


def test_a_full_list_and_then_an_incremental_one():
    assert layout(after(FULL, INCREMENTAL, suffix="_b")) == (
        {"default": 0, "main_b": 6 * MIB, "soc_b": 0},
        {"system_b": ("main_b", 4 * MIB), "vendor_b": ("soc_b", 4096)},
    )


def test_crlf_comments_and_indents_are_read_as_on_a_phone():
    assert after(
        b"\r\n" + FULL.replace(b"\n", b" # why\r\n\t").replace(b" # why", b"", 3)
    ) == after(FULL)


def test_removal():
    removed = after(FULL, b"remove system\nremove vendor\nremove_group main\nremove_group none")
    assert removed == EMPTY
    kept = after(FULL, b"move vendor default\nremove_all_groups")
    assert layout(kept) == ({"default": 0}, {"vendor": ("default", 2 * MIB)})


def test_a_group_may_be_overfull_on_the_way():
    assert after(FULL, b"resize_group main 4194304\nremove vendor").groups["main"] == 4 * MIB


def test_growth_is_aligned_except_in_place():
    metadata = after(FULL, b"resize system 1\nadd odm main\nresize odm 1\nresize system 1048577")
    assert metadata.partitions["odm"].extents == (Extent(2 * MIB, 4096),)
    assert metadata.partitions["system"].extents == (Extent(MIB, MIB), Extent(3 * MIB, 4096))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("resize system 7340032", "may hold 8388608 .* 1048576 bytes are missing"),
        ("resize_group main 4194304", "2097152 bytes are missing"),
        ("resize spare 16777216", "free space in super.* 6291456 bytes are missing"),
        ("resize odm 0", "no partition odm; it has system, vendor, spare"),
        ("move system none", "no group none; it has default, main"),
        ("add system main", "partition system already exists"),
        (f"add {'n' * 37} main", "1 to 36 bytes"),
        ("add_group main 1", "group main already exists"),
        ("add_group huge 18446744073709551616", "cannot have a size"),
        ("resize_group default 1", "cannot be changed"),
        ("remove_group main", "still contains system, vendor"),
        ("grow system 1", "Unknown operation"),
        ("resize  system 1", "expects 2 args, got 3"),
        ("resize system 4M", "expects uint64"),
        ("resize system -1", "expects uint64"),
    ],
)
def test_a_failure_names_the_line(line, message):
    with pytest.raises((LayoutError, PackageError), match=f'line 3, "{line}": .*{message}'):
        after(FULL, f"add spare default\n# comment\n{line}\nadd last default\n".encode())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_bom_is_named(encoding):
    with pytest.raises(PackageError, match="BOM"):
        parse_op_list(FULL.decode().encode(encoding))


def test_outlines_need_no_device():
    full, incremental = parse_op_list(FULL), parse_op_list(INCREMENTAL)
    assert outline_before(full) == Outline()
    assert outline_after(full) == Outline(
        {"main": 8 * MIB},
        {"system": 4 * MIB, "vendor": 2 * MIB},
        {"system": "main", "vendor": "main"},
    )
    assert outline_before(incremental) == Outline(
        {"main": None}, {"vendor": 2 * MIB, "odm": None}, {"vendor": "main", "odm": None}
    )
    assert outline_after(incremental) == Outline(
        {"main": 6 * MIB, "soc": 0}, {"vendor": 4096}, {"vendor": "soc"}
    )


def blocks(partition):
    return [at for each in partition.extents for at in range(each.offset, each.end, 4096)]


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 2000)), max_size=20))
def test_resizing_never_moves_or_shares_a_block(steps):
    planner = Planner(after(b"add a default\nadd b default\nadd c default"))
    for name, count in steps:
        old = blocks(planner.partitions[name])
        try:
            planner.resize(name, count * 4096)
        except LayoutError:
            count = len(old)
        new = blocks(planner.partitions[name])
        assert (len(new), new[: len(old)]) == (count, old[:count])
        used = list(itertools.chain(*map(blocks, planner.partitions.values())))
        assert len(used) == len(set(used))
        assert all(MIB <= at < 17 * MIB for at in used)


@given(st.integers(0, len(FULL + INCREMENTAL)), st.binary(max_size=6), st.integers(0, 30))
def test_damage_gives_our_own_errors(place, replacement, dropped):
    text = FULL + INCREMENTAL
    with contextlib.suppress(PackageError, LayoutError):
        operations = parse_op_list(text[:place] + replacement + text[place + dropped :])
        sizes = outline_after(operations).sizes
        assert apply_op_list(EMPTY, operations).partitions.keys() == sizes.keys()
