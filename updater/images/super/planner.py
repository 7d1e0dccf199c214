"""Changes a partition table in memory, with the limits that a phone enforces.

Growing appends extents and shrinking drops the tail, so data never moves. The same steps from the
same table always give the same extents, which lets an interrupted update plan again.

An A/B update starts from the running slot's table, so it keeps clear of that slot's extents:

    planner = Planner(read_slot(super_device, "a"))
    planner.remove_slot("b")
    ...
    write_slot(super_device, "b", planner.finish())
"""

from collections.abc import Iterator
from dataclasses import replace

from edify.text import printable, to_bytes
from updater.base.sizes import round_up
from updater.images.super.codec import MAX_NAME
from updater.images.super.metadata import (
    DEFAULT_GROUP,
    SECTOR_SIZE,
    Attribute,
    Extent,
    LayoutError,
    Metadata,
    Partition,
)

MAX_ENTRIES = 1024  # partitions, and also groups
MAX_GROUP_SIZE = 2**64 - 1


class Planner:
    """A step that fails raises LayoutError and changes nothing."""

    def __init__(self, metadata: Metadata) -> None:
        self._start = metadata
        self.groups = dict(metadata.groups)
        self.partitions = dict(metadata.partitions)

    def add_group(self, name: str, maximum: int) -> None:
        """A maximum of 0 is no limit."""
        _check_new("group", name, set(self.groups))
        self._set_limit(name, maximum)

    def resize_group(self, name: str, maximum: int) -> None:
        """The group may be overfull until `finish`."""
        if self._limit(name) != maximum and name == DEFAULT_GROUP:
            raise LayoutError(f"the size of group {DEFAULT_GROUP} cannot be changed")
        self._set_limit(name, maximum)

    def remove_group(self, name: str) -> None:
        if members := self.members(name):
            raise LayoutError(f"group {printable(name)} still contains {_listed(members)}")
        if name != DEFAULT_GROUP:
            self.groups.pop(name, None)

    def remove_all_groups(self) -> None:
        """Removes their partitions too. As on a phone, the default group and its own stay."""
        self._remove_groups(set(self.groups) - {DEFAULT_GROUP})

    def remove_slot(self, slot: str) -> None:
        """Removes the groups and partitions whose names end in the slot's suffix."""
        suffix = f"_{slot}"
        self._remove_groups({name for name in self.groups if name.endswith(suffix)})
        self.partitions = {n: p for n, p in self.partitions.items() if not n.endswith(suffix)}

    def add(self, name: str, group: str, attributes: Attribute = Attribute.READ_ONLY) -> None:
        _check_new("partition", name, set(self.partitions))
        self._limit(group)
        self.partitions[name] = Partition(group, attributes)

    def remove(self, name: str) -> None:
        self.partitions.pop(name, None)

    def move(self, name: str, group: str) -> None:
        """The group may be overfull until `finish`."""
        self._limit(group)
        self.partitions[name] = replace(self._partition(name), group=group)

    def resize(self, name: str, size: int) -> None:
        """The size is rounded up to whole blocks."""
        partition = self._partition(name)
        size = round_up(size, self._start.geometry.block_size)
        if size > partition.size:
            self._check_group(partition.group, size - partition.size)
            extents = self._grown(partition, size - partition.size)
        else:
            extents = _first_bytes(partition.extents, size)
        self.partitions[name] = replace(partition, extents=extents)

    def members(self, group: str) -> list[str]:
        return [name for name, partition in self.partitions.items() if partition.group == group]

    def excess(self, group: str) -> int:
        """Counts the bytes that a group holds beyond its limit."""
        limit = self.groups.get(group)
        return max(self._used(group) - limit, 0) if limit else 0

    def free_size(self) -> int:
        """Returns the most that a new partition could have."""
        return sum(extent.length for extent in self._free_space(None))

    def finish(self) -> Metadata:
        for group in self.groups:
            self._check_group(group, 0)
        return replace(self._start, groups=dict(self.groups), partitions=dict(self.partitions))

    def _partition(self, name: str) -> Partition:
        if name not in self.partitions:
            known = _listed(list(self.partitions))
            raise LayoutError(f"super has no partition {printable(name)}; it has {known}")
        return self.partitions[name]

    def _limit(self, group: str) -> int:
        if group not in self.groups:
            known = _listed(list(self.groups))
            raise LayoutError(f"super has no group {printable(group)}; it has {known}")
        return self.groups[group]

    def _set_limit(self, group: str, maximum: int) -> None:
        if not 0 <= maximum <= MAX_GROUP_SIZE:
            raise LayoutError(f"group {printable(group)} cannot have a size of {maximum} bytes")
        self.groups[group] = maximum

    def _used(self, group: str) -> int:
        return sum(self.partitions[name].size for name in self.members(group))

    def _remove_groups(self, names: set[str]) -> None:
        self.partitions = {n: p for n, p in self.partitions.items() if p.group not in names}
        self.groups = {name: most for name, most in self.groups.items() if name not in names}

    def _check_group(self, group: str, growth: int) -> None:
        limit, wanted = self.groups[group], self._used(group) + growth
        if limit and wanted > limit:
            raise LayoutError(
                f"group {printable(group)} does not have enough space: it may hold {limit} bytes "
                f"and {_listed(self.members(group))} would take {wanted}, "
                f"so {wanted - limit} bytes are missing"
            )

    def _grown(self, partition: Partition, growth: int) -> tuple[Extent, ...]:
        extents = list(partition.extents)
        missing = growth
        for free in self._free_space(extents[-1] if extents else None):
            taken = replace(free, length=min(free.length, missing))
            missing -= taken.length
            if extents and _continues(extents[-1], taken):
                last = extents.pop()
                taken = replace(last, length=last.length + taken.length)
            extents.append(taken)
            if not missing:
                return tuple(extents)
        total = sum(disk.size for disk in self._start.disks)
        raise LayoutError(
            f"not enough free space in super: {growth} more bytes are needed and "
            f"{growth - missing} of its {total} are free, so {missing} bytes are missing"
        )

    def _free_space(self, last: Extent | None) -> Iterator[Extent]:
        """Yields first the gap right behind `last`, which needs no alignment, then the others."""
        block_size = self._start.geometry.block_size
        for gap, disk in sorted(self._gaps(), key=lambda at: not _continues(last, at[0])):
            alignment = round_up(self._start.disks[disk].alignment or 1, SECTOR_SIZE)
            start = gap.offset if _continues(last, gap) else round_up(gap.offset, alignment)
            length = (gap.end - start) // block_size * block_size
            if length > 0:
                yield Extent(start, length, disk)

    def _gaps(self) -> Iterator[tuple[Extent, int]]:
        extents = [extent for partition in self.partitions.values() for extent in partition.extents]
        for index, disk in enumerate(self._start.disks):
            taken = sorted((each.offset, each.end) for each in extents if each.disk == index)
            position = disk.first_usable
            for start, end in *taken, (disk.size, disk.size):
                if start > position:
                    yield Extent(position, start - position, index), index
                position = max(position, end)


def _continues(first: Extent | None, second: Extent) -> bool:
    return first is not None and (first.disk, first.end) == (second.disk, second.offset)


def _first_bytes(extents: tuple[Extent, ...], size: int) -> tuple[Extent, ...]:
    kept = []
    for extent in extents:
        if size > 0:
            kept.append(replace(extent, length=min(extent.length, size)))
        size -= extent.length
    return tuple(kept)


def _check_new(kind: str, name: str, taken: set[str]) -> None:
    if name in taken:
        raise LayoutError(f"{kind} {printable(name)} already exists")
    if not 0 < len(to_bytes(name)) <= MAX_NAME or "\0" in name or "/" in name:
        raise LayoutError(
            f'"{printable(name)}" cannot name a {kind}: use 1 to {MAX_NAME} bytes, and no slash'
        )
    if len(taken) >= MAX_ENTRIES:
        raise LayoutError(f"super cannot hold more than {MAX_ENTRIES} {kind}s")


def _listed(names: list[str]) -> str:
    return printable(", ".join(names)) or "none"
