"""liblp's bytes, versions 10.0 to 10.2. No I/O.

A slot is a header and four tables: partitions, extents, groups and disks. The header holds a
SHA-256 of the tables and one of itself, the latter taken with its own field zeroed.
"""

import hashlib
import struct
from collections.abc import Mapping, Sequence
from typing import Any

from edify.text import to_bytes, to_text
from updater.base.sizes import MIB
from updater.images.super.metadata import (
    GEOMETRY_OFFSETS,
    GEOMETRY_SIZE,
    SECTOR_SIZE,
    Attribute,
    Disk,
    Extent,
    Geometry,
    LayoutError,
    Metadata,
    MetadataError,
    Partition,
)

MAX_NAME = 36
MAX_SLOT_SIZE = 16 * MIB
MAX_SLOT_COUNT = 16
MAX_EXTENTS = 1 << 18

_GEOMETRY_MAGIC = b"gDla"
_HEADER_MAGIC = b"0PLA"
_MAJOR_VERSION = 10
_HEADER_SIZES = {0: 128, 1: 128, 2: 256}  # by minor version
_GEOMETRY = struct.Struct("<4sI32sIII")
_GEOMETRY_CHECKSUM_AT = 8
_HEADER = struct.Struct("<4sHHI32sI32s48s")
_HEADER_CHECKSUM_AT = 12
_DESCRIPTOR = struct.Struct("<III")
_PARTITION = struct.Struct("<36sIIII")
_EXTENT = struct.Struct("<QIQI")
_GROUP = struct.Struct("<36sIQ")
_DISK = struct.Struct("<QIIQ36sI")
_TABLES = _PARTITION, _EXTENT, _GROUP, _DISK
_LINEAR, _ZERO = 0, 1
_SUFFIXED = 1  # the flag of groups and disks
_NO_CHECKSUM = bytes(32)
_NEWER_ATTRIBUTES = Attribute.UPDATED | Attribute.DISABLED

_Rows = Sequence[tuple[Any, ...]]


def encode_geometry(geometry: Geometry) -> bytes:
    sizes = geometry.slot_size, geometry.slot_count, geometry.block_size
    plain = _GEOMETRY.pack(_GEOMETRY_MAGIC, _GEOMETRY.size, _NO_CHECKSUM, *sizes)
    return _sealed(plain, _GEOMETRY_CHECKSUM_AT).ljust(GEOMETRY_SIZE, b"\0")


def decode_geometry(data: bytes) -> Geometry:
    data = data[: _GEOMETRY.size]
    _require(len(data) == _GEOMETRY.size and data.startswith(_GEOMETRY_MAGIC), "no geometry")
    _require(data == _sealed(data, _GEOMETRY_CHECKSUM_AT), "invalid geometry checksum")
    _, struct_size, _, slot_size, slot_count, block_size = _GEOMETRY.unpack(data)
    _require(struct_size == _GEOMETRY.size, f"a geometry of {struct_size} bytes")
    _require(0 < slot_count <= MAX_SLOT_COUNT, f"{slot_count} metadata slots")
    _require(
        0 < slot_size <= MAX_SLOT_SIZE and slot_size % SECTOR_SIZE == 0,
        f"metadata slots of {slot_size} bytes",
    )
    _require(block_size > 0 and block_size % SECTOR_SIZE == 0, f"blocks of {block_size} bytes")
    return Geometry(slot_size, slot_count, block_size)


def encode_metadata(metadata: Metadata) -> bytes:
    tables = descriptors = b""
    for layout, rows in zip(_TABLES, _rows(metadata), strict=True):
        descriptors += _DESCRIPTOR.pack(len(tables), len(rows), layout.size)
        tables += b"".join(layout.pack(*row) for row in rows)
    minor = _minor_version_needed(metadata)
    size = _HEADER_SIZES[minor]
    start = _HEADER_MAGIC, _MAJOR_VERSION, minor, size, _NO_CHECKSUM
    header = _HEADER.pack(*start, len(tables), hashlib.sha256(tables).digest(), descriptors)
    header += metadata.flags.to_bytes(size - _HEADER.size, "little")
    if size + len(tables) > metadata.geometry.slot_size:
        raise LayoutError(
            f"the partition table takes {size + len(tables)} bytes, "
            f"and a metadata slot of super holds {metadata.geometry.slot_size}"
        )
    return _sealed(header, _HEADER_CHECKSUM_AT) + tables


def decode_metadata(data: bytes, geometry: Geometry, slot_suffix: str) -> Metadata:
    """Names that are flagged as needing a slot's suffix get `slot_suffix`."""
    minor, flags, (partition_rows, extent_rows, group_rows, disk_rows) = _split(data)
    disks = tuple(
        Disk(_name(name, flag & _SUFFIXED, slot_suffix), size, first * SECTOR_SIZE, align, shift)
        for first, align, shift, size, name, flag in disk_rows
    )
    _require(bool(disks), "no block device")
    _require(geometry.end <= disks[0].first_usable, "metadata that overlaps the partitions")
    groups = {_name(name, flag & _SUFFIXED, slot_suffix): most for name, flag, most in group_rows}
    _require(len(groups) == len(group_rows), "two groups of one name")
    extents = [_extent(row, disks) for row in extent_rows]
    partitions = _partitions(partition_rows, extents, list(groups), slot_suffix)
    _require(minor > 0 or not _uses_newer_attributes(partitions), "attributes too new for 10.0")
    return Metadata(geometry, disks, groups, partitions, minor, flags)


def decode_image(image: bytes, slot_suffix: str) -> Metadata:
    """Reads super_empty.img, which is one geometry and one slot, or the start of super.img."""
    if image.startswith(_GEOMETRY_MAGIC):
        return decode_metadata(image[GEOMETRY_SIZE:], decode_geometry(image), slot_suffix)
    geometry = decode_geometry(image[GEOMETRY_OFFSETS[0] :])
    return decode_metadata(image[geometry.copies(0)[0] :], geometry, slot_suffix)


def _split(data: bytes) -> tuple[int, int, list[_Rows]]:
    """Returns the minor version, the flags and the rows of each table."""
    _require(len(data) >= _HEADER.size and data.startswith(_HEADER_MAGIC), "invalid magic value")
    _, major, minor, size, _, tables_size, checksum, descriptors = _HEADER.unpack_from(data)
    _require(
        major == _MAJOR_VERSION and minor in _HEADER_SIZES,
        f"incompatible version {major}.{minor}; 10.0 to 10.2 are known",
    )
    _require(size == _HEADER_SIZES[minor], f"a header of {size} bytes")
    header, tables = data[:size], data[size : size + tables_size]
    _require(header == _sealed(header, _HEADER_CHECKSUM_AT), "invalid checksum")
    _require(hashlib.sha256(tables).digest() == checksum, "invalid table checksum")
    rows: list[_Rows] = []
    for layout, descriptor in zip(_TABLES, _DESCRIPTOR.iter_unpack(descriptors), strict=True):
        offset, count, row_size = descriptor
        end = offset + count * row_size
        _require(row_size == layout.size and end <= len(tables), "invalid table bounds")
        rows.append(list(layout.iter_unpack(tables[offset:end])))
    return minor, int.from_bytes(header[_HEADER.size :][:4], "little"), rows


def _extent(row: tuple[int, ...], disks: Sequence[Disk]) -> Extent:
    sectors, kind, first_sector, disk = row
    if kind == _ZERO:
        return Extent(0, sectors * SECTOR_SIZE, None)
    _require(kind == _LINEAR and disk < len(disks), "an extent on no block device")
    extent = Extent(first_sector * SECTOR_SIZE, sectors * SECTOR_SIZE, disk)
    inside = disks[disk].first_usable <= extent.offset and extent.end <= disks[disk].size
    _require(inside, "an extent that is out of bounds")
    return extent


def _partitions(
    rows: _Rows, extents: Sequence[Extent], groups: Sequence[str], slot_suffix: str
) -> dict[str, Partition]:
    _require(sum(row[3] for row in rows) <= MAX_EXTENTS, f"more than {MAX_EXTENTS} extents")
    partitions = {}
    for raw_name, bits, first, count, group in rows:
        _require(bits <= sum(Attribute), "a partition with unknown attributes")
        _require(first + count <= len(extents), "a partition with an invalid extent list")
        _require(group < len(groups), "a partition with an invalid group index")
        name = _name(raw_name, bits & Attribute.SLOT_SUFFIXED.value, slot_suffix)
        _require(name not in partitions, "two partitions of one name")
        attributes = Attribute(bits) & ~Attribute.SLOT_SUFFIXED
        own = tuple(extents[first : first + count])
        partitions[name] = Partition(groups[group], attributes, own)
    return partitions


def _rows(metadata: Metadata) -> tuple[_Rows, _Rows, _Rows, _Rows]:
    group_index = {name: index for index, name in enumerate(metadata.groups)}
    partitions = []
    extents: list[tuple[int, ...]] = []
    for name, partition in metadata.partitions.items():
        place = len(extents), len(partition.extents), group_index[partition.group]
        partitions.append((to_bytes(name), partition.attributes, *place))
        for extent in partition.extents:
            kind = _ZERO if extent.disk is None else _LINEAR
            sectors, first = extent.length // SECTOR_SIZE, extent.offset // SECTOR_SIZE
            extents.append((sectors, kind, first, extent.disk or 0))
    groups = [(to_bytes(name), 0, most) for name, most in metadata.groups.items()]
    return partitions, extents, groups, [_disk_row(disk) for disk in metadata.disks]


def _disk_row(disk: Disk) -> tuple[Any, ...]:
    first_sector = disk.first_usable // SECTOR_SIZE
    return first_sector, disk.alignment, disk.alignment_offset, disk.size, to_bytes(disk.name), 0


def _minor_version_needed(metadata: Metadata) -> int:
    """Keeps the version as low as it can be, since an older system must still read the table."""
    if metadata.flags:
        return 2
    return max(metadata.minor_version, int(_uses_newer_attributes(metadata.partitions)))


def _uses_newer_attributes(partitions: Mapping[str, Partition]) -> bool:
    return any(partition.attributes & _NEWER_ATTRIBUTES for partition in partitions.values())


def _name(field: bytes, suffixed: int, slot_suffix: str) -> str:
    name = field.partition(b"\0")[0] + (slot_suffix.encode() if suffixed else b"")
    _require(len(name) <= MAX_NAME, "a name too long for its slot suffix")
    return to_text(name)


def _sealed(data: bytes, at: int) -> bytes:
    before, after = data[:at], data[at + len(_NO_CHECKSUM) :]
    return before + hashlib.sha256(before + _NO_CHECKSUM + after).digest() + after


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise MetadataError(problem)
