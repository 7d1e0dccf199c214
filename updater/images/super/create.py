"""A new super partition, as lpmake would lay it out with block alignment."""

from collections.abc import Iterable, Mapping, Sequence

from updater.base.block_device import BlockDevice
from updater.base.sizes import KIB, round_up
from updater.images.super.metadata import DEFAULT_GROUP, Disk, Geometry, LayoutError, Metadata
from updater.images.super.planner import Planner
from updater.images.super.slots import write_all_slots

_BLOCK_SIZE = 4 * KIB
_SLOT_SIZE = 64 * KIB


def size_needed(partition_sizes: Iterable[int], slots: int) -> int:
    """Returns the smallest super that holds these partitions and `slots` metadata slots."""
    contents = sum(round_up(size, _BLOCK_SIZE) for size in partition_sizes)
    return _geometry(slots).end + max(contents, _BLOCK_SIZE)


def create_super(
    super_device: BlockDevice,
    groups: Mapping[str, int],
    partitions: Sequence[tuple[str, int, str]],
    slots: int,
) -> None:
    """Each partition is a name, a size and a group. Every slot gets the same table."""
    needed = size_needed((size for _, size, _ in partitions), slots)
    if super_device.size < needed:
        raise LayoutError(
            f"super has {super_device.size} bytes, and its partitions and their table take "
            f"{needed}, so {needed - super_device.size} bytes are missing"
        )
    geometry = _geometry(slots)
    disk = Disk(super_device.name, super_device.size, geometry.end, alignment=_BLOCK_SIZE)
    planner = Planner(Metadata(geometry, (disk,), {DEFAULT_GROUP: 0}, {}))
    for name, maximum in groups.items():
        planner.add_group(name, maximum)
    for name, size, group in partitions:
        planner.add(name, group)
        planner.resize(name, size)
    write_all_slots(super_device, planner.finish())


def _geometry(slots: int) -> Geometry:
    return Geometry(_SLOT_SIZE, slots, _BLOCK_SIZE)
