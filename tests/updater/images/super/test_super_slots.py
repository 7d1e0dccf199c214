import contextlib
import hashlib
import io
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from liblp import reader as liblp

from tests.support.images import MemoryPartition
from updater.base.sizes import KIB, MIB
from updater.device.logical import group_sizes, logical_partitions
from updater.images.super import codec
from updater.images.super.create import create_super, size_needed
from updater.images.super.metadata import Attribute, LayoutError, MetadataError
from updater.images.super.planner import Planner
from updater.images.super.slots import read_slot, write_slot

PARTITIONS = [("system_a", 64 * KIB, "main_a"), ("system_b", 8 * KIB, "main_b")]


def new_super():
    device = MemoryPartition(bytes(MIB), "super")
    create_super(device, {"main_a": 128 * KIB, "main_b": 0}, PARTITIONS, 2)
    device.log.clear()
    return device


def resized(metadata, name, size):
    planner = Planner(metadata)
    planner.resize(name, size)
    return planner.finish()


def outside_copies(device, number):
    stream = io.BytesIO(device.data)
    geometry = liblp.ReadBackupGeometry(stream)
    assert bytes(geometry) == bytes(liblp.ReadPrimaryGeometry(stream))
    readers = liblp.ReadPrimaryMetadata, liblp.ReadBackupMetadata
    return [read(stream, geometry, number) for read in readers]


def after_each_cut(start, log):
    """The write in flight is lost or torn. There is only ever one between two barriers."""
    data, in_flight = bytearray(start), False
    for entry in log:
        assert not (entry and in_flight)
        if in_flight := bool(entry):
            offset, written = entry
            for kept in 0, 150, len(written):
                data[offset : offset + kept] = written[:kept]
                yield MemoryPartition(data, "super")
    assert not in_flight


def test_liblp_reads_both_copies_of_each_slot():
    device = new_super()
    write_slot(device, "b", resized(read_slot(device, "b"), "system_a", 96 * KIB))
    first = size_needed([4096], 2) // 512 - 8
    common = [(first, 128), (first + 128, 16)]
    for number, extents in enumerate([common, [common[0], (first + 144, 64), common[1]]]):
        for copy in outside_copies(device, number):
            assert [(each.target_data, each.num_sectors) for each in copy.extents] == extents
            assert [(each.name, each.group_index, each.attributes) for each in copy.partitions] == [
                (b"system_a", 1, 1),
                (b"system_b", 2, 1),
            ]
            assert [(each.name, each.maximum_size) for each in copy.groups] == [
                (b"default", 0),
                (b"main_a", 128 * KIB),
                (b"main_b", 0),
            ]
            assert [(d.partition_name, d.size) for d in copy.block_devices] == [(b"super", MIB)]


@pytest.mark.parametrize(
    ("attributes", "flags", "minor"),
    [(Attribute.NONE, 0, 0), (Attribute.UPDATED, 0, 1), (Attribute.DISABLED, 1, 2)],
)
def test_the_header_is_as_new_as_it_has_to_be(attributes, flags, minor):
    device = new_super()
    planner = Planner(replace(read_slot(device, None), flags=flags))
    planner.add("odm", "default", attributes)
    write_slot(device, None, planner.finish())
    assert read_slot(device, None) == replace(planner.finish(), minor_version=minor)
    for copy in outside_copies(device, 0):
        assert (copy.header.minor_version, copy.header.flags) == (minor, flags)
        assert copy.partitions[-1].attributes == attributes


def test_names_flagged_for_a_suffix_get_their_slots():
    device = new_super()
    planner = Planner(read_slot(device, "b"))
    planner.add("odm", "default", Attribute.SLOT_SUFFIXED)
    write_slot(device, "b", planner.finish())
    assert read_slot(device, "b").partitions["odm_b"].attributes == Attribute.NONE


def test_two_power_cuts_in_a_row_leave_an_old_table_or_the_new_one():
    device = new_super()
    start, old = bytes(device.data), read_slot(device, "a")
    second, third = (resized(old, "system_a", size) for size in (4 * KIB, 100 * KIB))
    write_slot(device, "a", second)
    seen = []
    for cut in after_each_cut(start, device.log):
        state, seen_then = bytes(cut.data), read_slot(cut, "a")
        seen.append([old, second].index(seen_then))
        write_slot(cut, "a", third)
        for cut_again in after_each_cut(state, cut.log):
            assert read_slot(cut_again, "a") in (seen_then, third)
            assert read_slot(cut_again, "b") == old
        assert [len(copy.extents) for copy in outside_copies(cut, 0)] == [3, 3]
    assert seen == [0, 0, 1, 1, 1, 1]


def test_backups_stand_in_for_the_geometry_and_the_slot():
    device = new_super()
    expected = read_slot(device, "a")
    device.data[4096 + 40] ^= 1
    device.data[expected.geometry.copies(0)[0] + 200] ^= 1
    assert read_slot(device, "a") == expected
    device.data[expected.geometry.copies(0)[1]] ^= 1
    with pytest.raises(MetadataError, match="table checksum, and its backup invalid magic"):
        read_slot(device, "a")


def test_each_slot_speaks_for_its_own_partitions():
    device = new_super()
    planner = Planner(read_slot(device, "a"))
    planner.remove_slot("b")
    planner.add_group("new_b", MIB)
    planner.add("vendor_b", "new_b")
    planner.resize("vendor_b", 16 * KIB)
    write_slot(device, "b", resized(planner.finish(), "system_a", 0))
    for slot in "ab":
        found = logical_partitions(device, slot)
        assert {name: each.size for name, each in found.items()} == {
            "system_a": 64 * KIB,
            "vendor_b": 16 * KIB,
        }
        assert found["vendor_b"].extents == ((sum(found["system_a"].extents[0]), 16 * KIB),)
        assert group_sizes(device, slot) == {"main_a": 128 * KIB, "new_b": MIB}


@pytest.mark.parametrize("size", [0, 5000, MIB])
def test_a_blank_super_holds_nothing(size):
    device = MemoryPartition(bytes(size), "super")
    assert logical_partitions(device, None) == group_sizes(device, "a") == {}


def test_size_needed_is_exact():
    size = size_needed([64 * KIB, 8 * KIB], 3)
    groups = {"main_a": 0, "main_b": 0}
    device = MemoryPartition(bytes(size), "super")
    create_super(device, groups, PARTITIONS, 3)
    assert sum(logical_partitions(device, None)["system_b"].extents[0]) == size
    with pytest.raises(LayoutError, match="4096 bytes are missing"):
        create_super(MemoryPartition(bytes(size - 4096)), groups, PARTITIONS, 3)


@given(st.integers(0, 500), st.binary(min_size=1, max_size=4))
def test_damage_under_right_checksums_gives_our_own_error(place, replacement):
    metadata = read_slot(new_super(), None)
    data = bytearray(codec.encode_metadata(metadata))
    data[place : place + len(replacement)] = replacement
    data[48:80] = hashlib.sha256(data[128:]).digest()
    data[12:44] = hashlib.sha256(data[:12] + bytes(32) + data[44:128]).digest()
    with contextlib.suppress(MetadataError):
        decoded = codec.decode_metadata(bytes(data), metadata.geometry, "_a")
        again = codec.decode_metadata(codec.encode_metadata(decoded), metadata.geometry, "_a")
        assert again == decoded
