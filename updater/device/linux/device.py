"""LinuxDevice is this machine as a Device.

It serves in recovery's ramdisk, and in the main system, which stages packages and writes the BCB.
Its state is the kernel's, so a child process simply opens one of its own.
"""

import contextlib
import os
import stat
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from edify.text import to_bytes
from updater.base.block_device import BlockDevice
from updater.base.host_io import sync_path
from updater.base.sizes import format_size
from updater.device.base import BOOTS_SNAPSHOTS_PROPERTY, SUPER, VIRTUAL_AB_PROPERTY, Device, Loan
from updater.device.fstab import MACHINE_FSTAB, FstabEntry, parse_fstab
from updater.device.linux import identity, kernel, mapper, mounts, packages, power, programs
from updater.device.linux.battery import battery_problem
from updater.device.linux.block_map import parse_block_map
from updater.device.linux.disks import Disks
from updater.device.linux.files import LinuxFiles, absolute
from updater.device.linux.late_format import LateFormat
from updater.device.linux.partition import LinuxPartition
from updater.device.program import Program
from updater.errors import DeviceError, PackageError, UpdaterError

MAX_WAIT_SECONDS = 20  # for disks, as in Android
PROPERTIES_FOR_GETPROP = "/dev/.properties"
_ROOT = Path("/")


class LinuxDevice(Device):
    def __init__(self) -> None:
        self.files = LinuxFiles()
        self.fstab = parse_fstab(self.files.read_bytes(MACHINE_FSTAB), MACHINE_FSTAB)
        self._in_ramdisk = identity.is_recovery_ramdisk(_ROOT)
        self._properties = identity.read_properties(_ROOT)
        boot_devices = self._properties.get("ro.boot.boot_devices", "").split(",")
        self._disks = Disks(_ROOT, self.fstab, list(filter(None, boot_devices)))
        self._late_format = LateFormat(self.format)

    def properties(self) -> Mapping[str, str]:
        return self._properties

    def trust_stores(self) -> Mapping[str, bytes]:
        return identity.read_trust_stores(_ROOT)

    def record_build(self, properties: Mapping[str, str], slot: str | None = None) -> None:
        """The new build tells its own properties when it boots."""

    @property
    def has_virtual_ab(self) -> bool:
        is_marked = self._properties.get(VIRTUAL_AB_PROPERTY) == "true"
        return is_marked and self.slot is not None and SUPER in self.physical_partitions()

    @property
    def boots_snapshots_from(self) -> Collection[str]:
        return [at.strip() for at in self._properties.get(BOOTS_SNAPSHOTS_PROPERTY, "").split(",")]

    def physical_partitions(self) -> Mapping[str, int]:
        return {name: node.size for name, node in self._disks.by_name().items()}

    def _open_physical(self, name: str, writable: bool) -> BlockDevice:
        node = self._disks.by_name()[name].path
        if writable:
            self._refuse_if_it_holds_the_package(name, node)
        return LinuxPartition(name, node, writable)

    def _name_of_node(self, path: str) -> str | None:
        if kernel_name := _block_device_at(path):
            return mapper.mapped_name(kernel_name) or self._disks.name_of(f"/dev/{kernel_name}")
        return self._disks.name_of(path)

    def map_partition(self, name: str) -> str:
        return self._node(self.find_partition(name))

    def unmap_partition(self, name: str) -> None:
        mapper.unmap(name)

    def mounts(self) -> Mapping[str, str]:
        return mounts.parse_mount_table(Path("/proc/self/mounts").read_bytes())

    def mount(self, location: str, mount_point: str, fs_type: str, options: str = "") -> None:
        # A loop device that a program has set up is no partition, but can be mounted.
        node = location
        if self.partition_at(location) or not _block_device_at(location):
            name = self.find_partition(location)
            self._late_format.check_usable(name)
            node = self._node(name)
        self.files.make_directories(mount_point)
        mounts.mount(node, absolute(mount_point), fs_type, options)

    def mount_entry(self, entry: FstabEntry) -> None:
        """An fstab may offer several file systems for one mount point."""
        others = [e for e in self.fstab if e.mount_point == entry.mount_point and e != entry]
        try:
            super().mount_entry(entry)
        except OSError:
            for other in others:
                with contextlib.suppress(OSError, UpdaterError):
                    return super().mount_entry(other)
            raise

    def unmount(self, mount_point: str) -> None:
        mounts.unmount(self.files.resolve(mount_point))

    def format(self, location: str, fs_type: str, size: int = 0) -> None:
        from updater.device.linux.mkfs import format_command, run_tool

        name = self.find_partition(location)
        node, capacity = self._node(name), self.partitions()[name].size
        length = size if size > 0 else capacity + size
        if not 0 < length <= capacity:
            raise DeviceError(
                f"a file system of {size} bytes does not fit in {name}, "
                f"which has {capacity} ({format_size(capacity)})"
            )
        command = format_command(fs_type, node, length)
        if self._late_format.is_offered and self._is_data(name) and packages.holds_open_file(node):
            self.unmount_partitions({name})
            self._late_format.put_off(name, fs_type, size)
            return
        self._refuse_if_it_holds_the_package(name, node)
        mount_points = self.unmount_partitions({name})
        run_tool(command)
        sync_path(node)
        for mount_point in mount_points:  # old scripts format what they have mounted, and go on
            self.mount(name, mount_point, fs_type)

    def tune(self, location: str, options: Sequence[str]) -> None:
        from updater.device.linux.mkfs import run_tool, tune_command

        node = self._node(self.find_partition(location))
        run_tool(tune_command(node, options))
        sync_path(node)

    def sync(self) -> None:
        os.sync()
        # sync(2) leaves what was written to a raw partition in the disk's own cache.
        for node in self._disks.by_name().values():
            if not node.is_partition:
                with contextlib.suppress(OSError):  # a drive with no medium, or not ours to read
                    sync_path(node.path)

    def scratch_file(self, size: int) -> BinaryIO:
        return self._late_format.watch(packages.scratch_file(self, size))

    def stage_package(self, package: BinaryIO) -> str:
        return packages.stage(self, package)

    def unstage_package(self, path: str) -> None:
        packages.unstage(self, path)

    def open_out_of_sight(self, path: str) -> BinaryIO:
        return packages.open_out_of_sight(self, path)

    def open_package(self, path: str) -> BinaryIO:
        if path.startswith("@"):
            return self._open_by_block_map(path.removeprefix("@"))
        return self._late_format.watch(packages.open_out_of_sight(self, path))

    def run_program(self, program: Program) -> int:
        if self._in_ramdisk:
            self._populate_ramdisk()
        return programs.run(program)

    def lent(self) -> contextlib.AbstractContextManager[Loan]:
        return self._late_format.loan()

    def begin_boot(self) -> None:
        """What is still missing after the wait is reported by whoever needs it."""
        awaited = [e for e in self.fstab if "wait" in e.flags and "logical" not in e.flags]
        locations = [self.misc, *(entry.source(self.slot_suffix) for entry in awaited)]
        deadline = time.monotonic() + MAX_WAIT_SECONDS
        while not all(map(self._is_present, locations)) and time.monotonic() < deadline:
            time.sleep(0.1)

    def battery_problem(self) -> str | None:
        return battery_problem()

    def reboot(self, target: str = "") -> None:
        self._shut_down("reboot", target)
        kernel.restart(target)

    def power_off(self) -> None:
        self._shut_down("poweroff")
        kernel.power_off()

    def close(self) -> None:
        """Mounts stay, as they would after `mount`."""

    def _node(self, name: str) -> str:
        """Returns a path that the kernel and other programs can open."""
        physical = self._disks.by_name()
        if name in physical:
            return physical[name].path
        sync_path(physical[SUPER].path)  # device-mapper reads past super's page cache
        logical = self._logical_partitions()[name]
        if self._snapshot_of(name):
            from updater.device.linux.snapshot_node import map_snapshot

            if node := mapper.node_of(name):
                return node
            self.open_partition(name).close()  # the server could not say what is wrong
            return map_snapshot(name, logical.size)
        return mapper.map_linear(name, physical[SUPER].path, logical.extents)

    def _is_present(self, location: str) -> bool:
        try:
            self.find_partition(location)
        except (UpdaterError, OSError):
            return False
        return True

    def _refuse_if_it_holds_the_package(self, name: str, node: str) -> None:
        if packages.holds_open_file(node):
            raise DeviceError(
                f"partition {name} holds the package that is being installed, so it cannot be "
                "formatted or overwritten. Install from another volume; for sideload, "
                f"{packages.SCRATCH_PROPERTY} chooses it"
            )

    def _is_data(self, name: str) -> bool:
        entry = self.fstab.at("/data")
        return entry is not None and self.partition_at(entry.device) == name

    def _open_by_block_map(self, path: str) -> BinaryIO:
        from updater.device.linux.mapped_file import open_mapped_file

        with self.mounted(path):
            data = self.files.read_bytes(path)
        block_map = parse_block_map(data, path)
        name = self.find_partition(block_map.partition)
        if block_map.end > (size := self.partitions()[name].size):
            raise PackageError(
                f"failed to map file: the block map {path} reaches byte {block_map.end} of {name}, "
                f"which has {size}"
            )
        return open_mapped_file(data, self._node(name))

    def _populate_ramdisk(self) -> None:
        """Sets up what Android's init gives a program: device links, properties and an fstab."""
        self._disks.make_links()
        properties = "".join(f"{key}={value}\n" for key, value in self._properties.items())
        self.files.write(PROPERTIES_FOR_GETPROP, [to_bytes(properties)])
        lines = []
        for entry in self.fstab:
            if entry.is_mountable:
                with contextlib.suppress(UpdaterError, OSError):  # absent, or it cannot be mapped
                    node = self._node(self.find_partition(entry.source(self.slot_suffix)))
                    lines.append(f"{node} {entry.mount_point} {entry.fs_type} rw 0 0\n")
        with contextlib.suppress(FileNotFoundError):  # some installers move /etc away
            self.files.write("/etc/fstab", [to_bytes("".join(lines))])

    def _shut_down(self, verb: str, target: str = "") -> None:
        if self._in_ramdisk:
            for mount_point, source in reversed(list(self.mounts().items())):
                if _block_device_at(source):
                    with contextlib.suppress(OSError):  # busy: its journal will see to it
                        self.unmount(mount_point)
        self.sync()
        if not self._in_ramdisk:
            power.ask_init(verb, target)


def _block_device_at(path: str) -> str | None:
    """Returns the kernel's name for the device that a path leads to."""
    with contextlib.suppress(OSError, ValueError):
        if path.startswith("/") and stat.S_ISBLK((status := os.stat(path)).st_mode):
            number = f"{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}"
            return os.path.basename(os.readlink(f"/sys/dev/block/{number}"))
    return None
