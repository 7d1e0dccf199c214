"""The Device interface: the one door to storage. Nothing above it knows what is behind it."""

import posixpath
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Self

from updater.base.block_device import BlockDevice, ExtentDevice
from updater.device.files import FileSystem
from updater.device.fstab import Fstab, FstabEntry
from updater.device.logical import LogicalPartition, logical_partitions
from updater.device.program import Program
from updater.errors import NoPartitionError
from updater.images.super.metadata import SUPER as SUPER
from updater.images.super.metadata import MetadataError
from updater.images.super.slots import read_slot
from updater.releases import RecoveryBuild, release_of

if TYPE_CHECKING:
    from updater.device.snapshots.mapping import Snapshot

BY_NAME = "/dev/block/by-name/"
VIRTUAL_AB_PROPERTY = "ro.virtual_ab.enabled"
BOOTS_SNAPSHOTS_PROPERTY = "ro.recovery.boots_snapshots_from"
_NAMED_NODE = re.compile(r"/dev/block/(?:(?:.+/)?by-name|mapper)/([^/]+)")


@dataclass(frozen=True)
class PartitionInfo:
    name: str
    size: int
    group: str | None = None  # of a logical partition


@dataclass(frozen=True)
class Loan:
    """Holds what a child process needs in order to open the device that its parent holds."""

    environment: Mapping[str, str] = field(default_factory=dict)
    descriptors: Sequence[int] = ()


class Device(ABC):
    files: FileSystem
    fstab: Fstab
    recovery = RecoveryBuild()  # a virtual device is told; assigning it lasts while it is open
    folder: Path | None = None  # of a virtual device
    # A simulation may set these two on a virtual device, and they last while it is open.
    lacks_earlier_build = False  # it was made for a package, whose needed files are assumed
    updates_in_process = False  # our updater gets no process of its own, and does not sleep

    # Identity

    @abstractmethod
    def properties(self) -> Mapping[str, str]: ...

    @abstractmethod
    def trust_stores(self) -> Mapping[str, bytes]:
        """Returns the contents of the files that hold the trusted keys, by name."""

    @abstractmethod
    def record_build(self, properties: Mapping[str, str], slot: str | None = None) -> None:
        """Tells a virtual device that a build was installed, here or in another slot.

        The system's build.prop outranks `properties`. A real device finds out by booting.
        """

    @property
    def is_virtual(self) -> bool:
        return self.folder is not None

    @property
    def android(self) -> float | None:
        """Returns the release of the recovery. A package's updater may be of another."""
        return self.recovery.android or release_of(self.properties())

    @property
    def slot_suffix(self) -> str:
        return self.properties().get("ro.boot.slot_suffix", "")

    @property
    def slot(self) -> str | None:
        """Returns the running slot, "a" or "b"."""
        return self.slot_suffix.removeprefix("_") or None

    @property
    @abstractmethod
    def has_virtual_ab(self) -> bool:
        """Tells whether its logical partitions exist once, and are updated through snapshots."""

    @property
    def boots_snapshots_from(self) -> Collection[str]:
        """Says where its main system can read a COW from as it starts."""
        return "super", "data"

    # Partitions

    @abstractmethod
    def physical_partitions(self) -> Mapping[str, int]:
        """Returns the sizes of the partitions by name."""

    @abstractmethod
    def _open_physical(self, name: str, writable: bool) -> BlockDevice: ...

    @abstractmethod
    def _name_of_node(self, path: str) -> str | None:
        """Returns the partition behind a path such as /dev/block/mmcblk0p5."""

    @abstractmethod
    def map_partition(self, name: str) -> str:
        """Gives a logical partition a device node, and returns its path."""

    @abstractmethod
    def unmap_partition(self, name: str) -> None: ...

    def partitions(self) -> dict[str, PartitionInfo]:
        found = {n: PartitionInfo(n, size) for n, size in self.physical_partitions().items()}
        for name, logical in self._logical_partitions().items():
            found.setdefault(name, PartitionInfo(name, logical.size, logical.group))
        return found

    def partition_at(self, path: str) -> str | None:
        """Returns the name of the partition that a path leads to, if it leads to one."""
        for candidate in posixpath.normpath(path), self.files.resolve(path):
            named = _NAMED_NODE.fullmatch(candidate)
            name = self._name_of_node(candidate) or (named and named[1])
            if name and self._has_partition(name):
                return name
        return None

    def find_partition(self, location: str) -> str:
        """Returns the name of a partition that is given by a path or by its name."""
        name = self.partition_at(location if "/" in location else BY_NAME + location)
        if name is None:
            name = self._name_of_node(location)
        if name is None or not self._has_partition(name):
            known = ", ".join(sorted(self.partitions()))
            note = self._fault_of_super()
            raise NoPartitionError(f"the device has no partition {location}; it has {known}{note}")
        return name

    def open_partition(self, location: str, *, writable: bool = False) -> BlockDevice:
        """A partition that has a snapshot is seen through it, and cannot be written."""
        if self.has_virtual_ab and (snapshot := self._snapshot_of(self.find_partition(location))):
            from updater.device.snapshots.mapping import MappedSnapshot

            return MappedSnapshot(self, snapshot)
        return self.open_base(location, writable=writable)

    def open_base(self, location: str, *, writable: bool = False) -> BlockDevice:
        """Opens a partition as it is stored, beneath any snapshot."""
        name = self.find_partition(location)
        if name in self.physical_partitions():
            return self._open_physical(name, writable)
        extents = self._logical_partitions()[name].extents
        return ExtentDevice(name, self._open_physical(SUPER, writable), extents)

    @property
    def misc(self) -> str:
        entry = self.fstab.at("/misc")
        return entry.device if entry else "misc"

    def _snapshot_of(self, name: str) -> "Snapshot | None":
        if not self.has_virtual_ab or name in self.physical_partitions():
            return None
        from updater.device.snapshots.mapping import find_snapshot

        return find_snapshot(self, name) if self._logical_partitions()[name].is_updated else None

    def _has_partition(self, name: str) -> bool:
        return name in self.physical_partitions() or name in self._logical_partitions()

    def _logical_partitions(self) -> Mapping[str, LogicalPartition]:
        if SUPER not in self.physical_partitions():
            return {}
        with self._open_physical(SUPER, writable=False) as super_partition:
            return logical_partitions(super_partition, self.slot)

    def _fault_of_super(self) -> str:
        """Says why the running slot has no logical partitions, if super is to blame."""
        try:
            if SUPER in self.physical_partitions():
                with self._open_physical(SUPER, writable=False) as super_partition:
                    read_slot(super_partition, self.slot)
        except MetadataError as error:
            return f". {error}"
        return ""

    # Volumes

    @abstractmethod
    def mounts(self) -> Mapping[str, str]:
        """Returns what is mounted, by mount point."""

    @abstractmethod
    def mount(self, location: str, mount_point: str, fs_type: str, options: str = "") -> None:
        """Makes the mount point if need be. The type may be "auto"."""

    @abstractmethod
    def unmount(self, mount_point: str) -> None:
        """Syncs the volume and unmounts it."""

    @abstractmethod
    def format(self, location: str, fs_type: str, size: int = 0) -> None:
        """Makes an empty file system, lastingly. A negative size leaves that much at the end."""

    @abstractmethod
    def tune(self, location: str, options: Sequence[str]) -> None:
        """Runs tune2fs on a partition."""

    @abstractmethod
    def sync(self) -> None:
        """Makes every earlier write last through a power cut."""

    def mount_entry(self, entry: FstabEntry) -> None:
        self.mount(entry.source(self.slot_suffix), entry.mount_point, entry.fs_type, entry.options)

    def unmount_partitions(self, names: Collection[str]) -> list[str]:
        """Returns where they were mounted, in the order of mounting."""
        mounts = self.mounts().items()
        points = [at for at, source in mounts if (self.partition_at(source) or source) in names]
        for mount_point in reversed(points):
            self.unmount(mount_point)
        return points

    def ensure_mounted(self, path: str) -> str | None:
        """Mounts by the fstab what a path needs. Returns the mount point if it had to."""
        entry = self.fstab.holding(self.files.resolve(path))
        if entry is None or entry.mount_point in self.mounts():
            return None
        self.mount_entry(entry)
        return entry.mount_point

    @contextmanager
    def mounted(self, path: str) -> Iterator[None]:
        """Keeps the path's volume mounted during the block, and then leaves it as it was."""
        mount_point = self.ensure_mounted(path)
        try:
            yield
        finally:
            if mount_point and mount_point in self.mounts():
                self.unmount(mount_point)

    def open_out_of_sight(self, path: str) -> BinaryIO:
        """Opens a file for reading. If its volume had to be mounted, it is unmounted again."""
        with self.mounted(path):
            return self.files.open(path)

    # Packages and programs

    @abstractmethod
    def scratch_file(self, size: int) -> BinaryIO:
        """Opens an unnamed file with room for `size` bytes, on storage rather than in memory."""

    @abstractmethod
    def stage_package(self, package: BinaryIO) -> str:
        """Puts a file of the caller's where recovery will find it, and returns that path."""

    @abstractmethod
    def unstage_package(self, path: str) -> None:
        """Removes what `stage_package` made. Any other path is left alone."""

    def open_package(self, path: str) -> BinaryIO:
        self.ensure_mounted(path)
        return self.files.open(path)

    @abstractmethod
    def run_program(self, program: Program) -> int:
        """Returns the exit status, or minus the signal. 127 if there is no such program."""

    @abstractmethod
    def lent(self) -> AbstractContextManager[Loan]:
        """Hands the device to a child process. The caller leaves it alone meanwhile."""

    def lent_in_process(self) -> AbstractContextManager["Device"]:
        """Lends the device as to a child process, for an updater that runs without one."""
        return nullcontext(self)

    # Power

    def begin_boot(self) -> None:  # noqa: B027
        """Recovery is starting."""

    def start_slot(self, slot: str) -> None:  # noqa: B027
        """Makes a virtual device run the slot that its bootloader has picked."""

    def forget_last_boot(self) -> None:  # noqa: B027
        """A virtual device keeps its ramdisk after a boot, to be looked at. This drops it."""

    def battery_problem(self) -> str | None:
        """Says why there is too little charge to install, if so."""
        return None

    @abstractmethod
    def reboot(self, target: str = "") -> None:
        """Syncs and restarts. Only a virtual device returns."""

    @abstractmethod
    def power_off(self) -> None:
        """Syncs and stops. Only a virtual device returns."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
