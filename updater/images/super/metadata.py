"""What one metadata slot of a super partition says. Offsets and sizes are in bytes."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntFlag

from updater.errors import DeviceError

SUPER = "super"
DEFAULT_GROUP = "default"
SECTOR_SIZE = 512
GEOMETRY_SIZE = 4096
GEOMETRY_OFFSETS = 4096, 4096 + GEOMETRY_SIZE  # the first block is left to boot sectors
SLOTS = "a", "b"
_SLOTS_OFFSET = GEOMETRY_OFFSETS[-1] + GEOMETRY_SIZE


class MetadataError(DeviceError):
    """The table of a super partition is missing or damaged."""


class LayoutError(DeviceError):
    """A change to the table breaks a rule, or does not fit."""


class Attribute(IntFlag):
    NONE = 0
    READ_ONLY = 1
    SLOT_SUFFIXED = 2
    UPDATED = 4  # this one and the next need version 10.1
    DISABLED = 8


@dataclass(frozen=True)
class Geometry:
    """Says where the slots are: every primary copy, then every backup."""

    slot_size: int
    slot_count: int
    block_size: int

    @property
    def end(self) -> int:
        return _SLOTS_OFFSET + 2 * self.slot_count * self.slot_size

    def copies(self, number: int) -> tuple[int, int]:
        """Returns the offsets of a slot's primary copy and of its backup."""
        primary = _SLOTS_OFFSET + number * self.slot_size
        return primary, primary + self.slot_count * self.slot_size


@dataclass(frozen=True)
class Extent:
    offset: int
    length: int
    disk: int | None = 0  # an index into Metadata.disks; None reads as zeros and takes no space

    @property
    def end(self) -> int:
        return self.offset + self.length


@dataclass(frozen=True)
class Partition:
    group: str
    attributes: Attribute = Attribute.READ_ONLY
    extents: tuple[Extent, ...] = ()

    @property
    def size(self) -> int:
        return sum(extent.length for extent in self.extents)


@dataclass(frozen=True)
class Disk:
    """This is a physical partition that holds extents. The first is super itself."""

    name: str
    size: int
    first_usable: int
    alignment: int
    alignment_offset: int = 0


@dataclass(frozen=True)
class Metadata:
    geometry: Geometry
    disks: tuple[Disk, ...]
    groups: Mapping[str, int]  # the most that each may hold; 0 is no limit
    partitions: Mapping[str, Partition]
    minor_version: int = 0
    flags: int = 0  # needs version 10.2


def slot_number(slot: str | None) -> int:
    """A device without A/B uses the first slot."""
    return SLOTS.index(slot) if slot in SLOTS else 0
