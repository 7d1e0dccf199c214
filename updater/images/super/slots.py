"""Reading and writing the metadata slots of a super partition.

Readers take a slot's primary copy, or its backup if the primary is damaged. A writer first makes
both copies equal to what readers see, then replaces one at a time with a barrier after each, so a
power cut leaves the old table or the new one.
"""

from functools import lru_cache

from updater.base.block_device import BlockDevice
from updater.images.detect import SPARSE, detect_file_system
from updater.images.super import codec
from updater.images.super.metadata import (
    GEOMETRY_OFFSETS,
    GEOMETRY_SIZE,
    SLOTS,
    Geometry,
    LayoutError,
    Metadata,
    MetadataError,
    slot_number,
)

# Finding a logical partition reads the table each time, and it seldom changes.
_decoded = lru_cache(maxsize=4)(codec.decode_metadata)


def read_slot(super_device: BlockDevice, slot: str | None) -> Metadata:
    """`slot` is "a", "b", or None on a device without A/B."""
    return _read_good_copy(super_device, _read_geometry(super_device), slot)[0]


def write_slot(super_device: BlockDevice, slot: str | None, metadata: Metadata) -> None:
    """Replaces one slot's table, lastingly. The other slots stay as they are."""
    geometry = _read_geometry(super_device)
    if geometry != metadata.geometry:
        raise LayoutError(f"the new table has another geometry than {super_device.name}")
    copies = _copies(super_device, geometry, slot)
    encoded = _encode_for(super_device, metadata)
    try:
        _, current = _read_good_copy(super_device, geometry, slot)
    except MetadataError:
        pass  # there is nothing to lose
    else:
        _settle(super_device, copies, current)
    _settle(super_device, copies, encoded)


def write_all_slots(super_device: BlockDevice, metadata: Metadata) -> None:
    """Gives a blank super its first table. It has no geometry, so stays blank, until the end."""
    encoded = _encode_for(super_device, metadata)
    super_device.zero(0, metadata.geometry.end)
    super_device.sync()
    for number in range(metadata.geometry.slot_count):
        for offset in metadata.geometry.copies(number):
            super_device.write(offset, encoded)
    super_device.sync()
    _settle(super_device, GEOMETRY_OFFSETS, codec.encode_geometry(metadata.geometry))


def _settle(super_device: BlockDevice, offsets: tuple[int, int], data: bytes) -> None:
    for offset in offsets:
        if super_device.read(offset, len(data)) != data:
            super_device.write(offset, data)
        super_device.sync()  # even if equal: a killed writer may have left it unsynced


def _encode_for(super_device: BlockDevice, metadata: Metadata) -> bytes:
    if metadata.disks[0].size > super_device.size:
        raise LayoutError(
            f"the table is for a super partition of {metadata.disks[0].size} bytes, "
            f"and {super_device.name} has {super_device.size}"
        )
    return codec.encode_metadata(metadata)


def _read_geometry(super_device: BlockDevice) -> Geometry:
    problems = []
    for offset in GEOMETRY_OFFSETS:
        fits = offset + GEOMETRY_SIZE <= super_device.size
        try:
            return codec.decode_geometry(super_device.read(offset, GEOMETRY_SIZE) if fits else b"")
        except MetadataError as error:
            problems.append(str(error))
    start = super_device.read(0, min(GEOMETRY_OFFSETS[-1] + GEOMETRY_SIZE, super_device.size))
    if not start.strip(b"\0"):
        problems = ["no geometry: it is blank"]
    elif detect_file_system(super_device) == SPARSE:
        problems = ["no geometry: it holds a sparse image, which must be expanded (simg2img)"]
    raise _unreadable(super_device, problems)


def _copies(super_device: BlockDevice, geometry: Geometry, slot: str | None) -> tuple[int, int]:
    if slot_number(slot) >= geometry.slot_count:
        raise _unreadable(super_device, [f"no metadata slot for slot {slot}"])
    if geometry.end > super_device.size:
        raise _unreadable(super_device, [f"metadata slots that end at byte {geometry.end}"])
    return geometry.copies(slot_number(slot))


def _read_good_copy(
    super_device: BlockDevice, geometry: Geometry, slot: str | None
) -> tuple[Metadata, bytes]:
    suffix = f"_{SLOTS[slot_number(slot)]}"
    problems = []
    for offset in _copies(super_device, geometry, slot):
        data = super_device.read(offset, geometry.slot_size)
        try:
            return _decoded(data, geometry, suffix), data
        except MetadataError as error:
            problems.append(str(error))
    raise _unreadable(super_device, problems)


def _unreadable(super_device: BlockDevice, problems: list[str]) -> MetadataError:
    return MetadataError(
        f"Failed to load dynamic partition metadata: {super_device.name} has "
        f"{', and its backup '.join(dict.fromkeys(problems))}; write a super image to it"
    )
