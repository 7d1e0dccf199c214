"""The logical partitions and groups of a device, as seen from its running slot.

Each A/B slot has its own table, and only that table is right about the slot's partitions: an
update rewrites the target's and leaves stale entries in the other. A table that cannot be read
holds nothing, so that a device with a blank or broken super can still be flashed.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from updater.base.block_device import BlockDevice
from updater.device.snapshots.tables import COW_SUFFIX
from updater.images.super.metadata import (
    DEFAULT_GROUP,
    SLOTS,
    Attribute,
    Metadata,
    MetadataError,
)
from updater.images.super.slots import read_slot


@dataclass(frozen=True)
class LogicalPartition:
    name: str
    group: str
    size: int
    extents: tuple[tuple[int, int], ...]  # an offset into super and a length, in bytes
    is_updated: bool = False  # then it may have a snapshot


def logical_partitions(
    super_device: BlockDevice, slot: str | None
) -> Mapping[str, LogicalPartition]:
    """Returns the logical partitions that lie wholly in super."""
    found = {}
    for metadata, owns in _tables(super_device, slot):
        for name, partition in metadata.partitions.items():
            if owns(name) and all(extent.disk == 0 for extent in partition.extents):
                extents = tuple((extent.offset, extent.length) for extent in partition.extents)
                is_updated = Attribute.UPDATED in partition.attributes
                found[name] = LogicalPartition(
                    name, partition.group, partition.size, extents, is_updated
                )
    return found


def group_sizes(super_device: BlockDevice, slot: str | None) -> Mapping[str, int]:
    """Returns the limit of each group but the implicit default one; 0 is no limit."""
    return {
        name: maximum
        for metadata, owns in _tables(super_device, slot)
        for name, maximum in metadata.groups.items()
        if owns(name) and name != DEFAULT_GROUP
    }


def _tables(
    super_device: BlockDevice, slot: str | None
) -> Iterator[tuple[Metadata, Callable[[str], bool]]]:
    """Yields each readable table, with a test for the names that it speaks for."""
    owners: dict[str | None, Callable[[str], bool]] = {slot: lambda _: True}
    if slot in SLOTS:
        (other,) = set(SLOTS) - {slot}
        suffixes = f"_{other}", f"_{other}{COW_SUFFIX}"
        owners[slot] = lambda name: not name.endswith(suffixes)
        owners[other] = lambda name: name.endswith(suffixes)
    for owner, owns in owners.items():
        try:
            metadata = read_slot(super_device, owner)
        except MetadataError:
            continue
        yield metadata, owns
