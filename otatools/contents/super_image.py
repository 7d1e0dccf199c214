"""The logical partitions of a super image."""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

from otatools.contents.contents import Contents, Fact, Image, LeftOut
from otatools.contents.file_image import Expanded, padded, whole_image
from otatools.contents.unpacking.names import without_slot
from otatools.contents.unpacking.views import JoinedView, Part, View
from updater.base.block_device import ReadOnlyDevice
from updater.base.sizes import format_size
from updater.errors import PackageError
from updater.images.super.metadata import SLOTS, Metadata, MetadataError, Partition
from updater.images.super.slots import read_slot
from updater.package.metadata import PackageMetadata

FindDisk = Callable[[str], Expanded | None]


def super_contents(image: Expanded, label: str, omits_zeros: bool, find_disk: FindDisk) -> Contents:
    """`find_disk` gives the other images of a super that was fitted over several partitions."""
    tables = _read_tables(image.view, label)
    if omits_zeros:
        image = image._replace(view=padded(image.view, tables[0].disks[0].size))
    partitions: dict[str, tuple[Partition, Metadata]] = {}
    for table in tables:
        for name, partition in table.partitions.items():
            if name not in partitions or not partitions[name][0].size:
                partitions[name] = partition, table
    filled = {name: found for name, found in partitions.items() if found[0].size}
    stems = [without_slot(name) for name in filled]
    images = []
    left_out = [LeftOut(name, label, "it is empty") for name in partitions if name not in filled]
    for name, (partition, table) in sorted(filled.items(), key=lambda one: _start(one[1][0])):
        short = without_slot(name) if stems.count(without_slot(name)) == 1 else name
        try:
            made = _image(short, f"{name} of {label}", partition, table, image, find_disk)
        except PackageError as error:
            left_out.append(LeftOut(short, label, str(error), is_failure=True))
        else:
            images.append(replace(made, aliases=(name,)))
    notes = []
    if any(table is not tables[0] for _, table in filled.values()):
        notes.append(
            f"the slots of {label} have different tables, as after an update. With Virtual A/B "
            "they share their space, and only the images of the slot that was running are whole"
        )
    if (size := image.view.known_size) and size < (stated := tables[0].disks[0].size):
        notes.append(
            f"{label} has {size} of its {stated} bytes. If a piece was left out of its middle, "
            "the images after that place are wrong"
        )
    return Contents(
        "super",
        "super image",
        PackageMetadata(),
        images,
        details=_details(tables[0]),
        notes=notes,
        left_out=left_out,
    )


class _Device(ReadOnlyDevice):
    def __init__(self, name: str, view: View) -> None:
        super().__init__(name, view.known_size or 1 << 62)
        self._view = view

    def _read(self, offset: int, length: int) -> bytes:
        return self._view.read(offset, length)


def _read_tables(view: View, label: str) -> list[Metadata]:
    """A build has one table in every slot. A phone's own differ once it has been updated."""
    device, tables, problems = _Device(label, view), [], []
    for slot in SLOTS:
        try:
            tables.append(read_slot(device, slot))
        except MetadataError as error:
            problems.append(str(error).partition(";")[0])
    if not tables:
        raise PackageError(f"{problems[0]}. Download it again")
    for table in tables:
        used = sum(partition.size for partition in table.partitions.values())
        if used > 2 * sum(disk.size for disk in table.disks):
            raise PackageError(
                f"the partitions of {label} have {used} bytes, far more than it holds"
            )
    return tables


def _start(partition: Partition) -> int:
    return min(extent.offset for extent in partition.extents)


def _image(
    name: str,
    method: str,
    partition: Partition,
    table: Metadata,
    first_disk: Expanded,
    find_disk: FindDisk,
) -> Image:
    disks = {0: first_disk}
    for index in {extent.disk or 0 for extent in partition.extents} - {0}:
        if not (disk := find_disk(table.disks[index].name)):
            wanted = f"super_{without_slot(table.disks[index].name)}.img"
            raise PackageError(
                f"part of it is in {wanted}, which must be in the same folder or zip"
            )
        disks[index] = disk
    offsets = accumulate((extent.length for extent in partition.extents), initial=0)
    parts = [
        Part(offset, extent.length, disks[extent.disk].view, extent.offset)
        for offset, extent in zip(offsets, partition.extents, strict=False)
        if extent.disk is not None
    ]
    for part in parts:
        size, end = part.view.known_size, part.view_offset + part.length
        if size is not None and size < end:
            raise PackageError(
                f"the super image is cut off: it has {size} bytes, and {end} are needed. "
                "A piece of it is missing, or the download did not finish"
            )
    checksums = tuple(one for disk in disks.values() for one in disk.checksums)
    logical = first_disk._replace(view=JoinedView(parts, partition.size), checksums=checksums)
    return whole_image(name, method, logical, is_logical=True)


def _details(table: Metadata) -> dict[str, Fact]:
    return {
        "super_bytes": table.disks[0].size,
        "metadata_version": f"10.{table.minor_version}",
        "metadata_slots": table.geometry.slot_count,
        "groups": {
            name: format_size(most) if most else "no limit" for name, most in table.groups.items()
        },
    }
