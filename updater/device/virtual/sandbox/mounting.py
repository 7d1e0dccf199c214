"""What a program mounts.

A partition, or a folder of one, becomes a mount of the device, which the rest of the script sees.
Other binds and tmpfs mounts are listed in a file on the ramdisk, for later programs to find.
"""

import errno
import json
import os
from dataclasses import replace

from updater.device.files import is_below, os_error
from updater.device.virtual.folder_device import FolderDevice
from updater.device.virtual.sandbox.device_nodes import DeviceNodes
from updater.device.virtual.sandbox.entry import PathEntry

_BINDS_FILE = "/dev/.binds"
_MAX_MOUNTS = 1000
SELINUX = "/sys/fs/selinux"
_BUILT_IN = {
    "/dev": "tmpfs",
    "/proc": "proc",
    "/sys": "sysfs",
    SELINUX: "selinuxfs",
    "/tmp": "tmpfs",
}


class Mounts:
    def __init__(self, device: FolderDevice, nodes: DeviceNodes) -> None:
        self._device = device
        self._nodes = nodes
        # Mount point: what shows there. A tmpfs is a folder of the ramdisk, bound to itself.
        self.binds = self._load_binds()

    def points(self) -> set[str]:
        return {*self._device.mounts(), *_BUILT_IN, *self.binds}

    def table(self) -> str:
        """Returns the text of /proc/mounts."""
        return "".join(" ".join(row) + " 0 0\n" for row in self._rows())

    def detailed_table(self) -> str:
        """Returns the text of /proc/self/mountinfo."""
        numbers = {self._nodes.path_of(name): each for name, each in self._nodes.numbers.items()}
        lines = []
        for index, (source, point, fs_type, access) in enumerate(self._rows(), 1):
            number = numbers.get(source, index)
            head = f"{index} 1 {os.major(number)}:{os.minor(number)} / {point} {access}"
            lines.append(f"{head} - {fs_type} {source} {access}\n")
        return "".join(lines)

    def bind(self, source: PathEntry, point: PathEntry) -> None:
        if source.is_folder != point.is_folder:
            raise os_error(errno.ENOTDIR, point.path)
        if len(self.points()) >= _MAX_MOUNTS:
            raise os_error(errno.ENOSPC, point.path)
        if source.path == point.path or not self._bind_on_device(source, point.path):
            self.binds[point.path] = source.path
            self._save_binds()

    def remount(self, point: str, read_only: bool) -> None:
        mounts = self._device.files.mounts
        if point not in self.points() and point not in self.binds.values():
            raise os_error(errno.EINVAL, point)
        # Recovery's own volumes stay writable: it has its logs to save.
        if self._has_partition(point):
            mounts[point] = replace(mounts[point], read_only=read_only)

    def move(self, old: str, new: str) -> None:
        mounts = self._device.files.mounts
        if not self._has_partition(old) or is_below(new, old):
            raise os_error(errno.EINVAL, old)
        if new in mounts or any(is_below(point, old) for point in mounts if point != old):
            raise os_error(errno.EBUSY, new)
        self._device.files.make_directories(new)
        mounts[new] = mounts.pop(old)

    def unmount(self, point: str, with_those_below: bool = False) -> None:
        if with_those_below and point in self.points() and point != "/":
            below = {p for p in (*self._device.mounts(), *self.binds) if is_below(p, point)}
            for each in sorted(below - {point}, key=len, reverse=True):
                self.unmount(each)
        if self.binds.pop(point, None):
            self._save_binds()
        else:
            self._device.unmount(point)

    def _rows(self) -> list[tuple[str, ...]]:
        rows = [("rootfs", "/", "rootfs", "rw")]
        rows += [(fs_type, point, fs_type, "rw") for point, fs_type in _BUILT_IN.items()]
        for point, mount in self._device.files.mounts.items():
            if self._is_block_device(mount.source):
                entry, node = self._device.fstab.at(point), self._nodes.path_of(mount.source)
                access = "ro" if mount.read_only or mount.volume.read_only_because else "rw"
                rows.append((node, point, entry.fs_type if entry else "ext4", access))
            elif point != "/":
                rows.append((mount.source, point, "tmpfs", "rw"))
        for point, source in self.binds.items():
            holders = [row for row in rows if is_below(source, row[1])]
            device, _, fs_type, access = max(holders, key=lambda row: len(row[1]))
            rows.append((device, point, fs_type, access))
        return [tuple(map(_escaped, row)) for row in rows]

    def _has_partition(self, point: str) -> bool:
        return self._is_block_device(self._device.mounts().get(point, ""))

    def _is_block_device(self, source: str) -> bool:
        return self._nodes.path_of(source) != source

    def _bind_on_device(self, source: PathEntry, point: str) -> bool:
        files = self._device.files
        if not (source.stored and source.is_folder):
            return False
        mount, covered = files.existing(source.path, False)[0].mount, files.mounts.get(point)
        if not self._is_block_device(mount.source) or (covered and covered.source != mount.source):
            return False
        files.make_directories(point)
        files.mounts[point] = replace(mount, subfolder=source.stored[1])
        return True

    def _load_binds(self) -> dict[str, str]:
        try:
            binds = dict(json.loads(self._device.files.read_bytes(_BINDS_FILE)))
        except (OSError, ValueError, TypeError, RecursionError):  # none yet, or a program's doing
            return {}
        return {
            point: source
            for point, source in binds.items()
            if all(isinstance(path, str) and path.startswith("/") for path in (point, source))
        }

    def _save_binds(self) -> None:
        self._device.files.write(_BINDS_FILE, [json.dumps(self.binds).encode()])


def _escaped(field: str) -> str:
    return "".join(f"\\{ord(each):03o}" if each in " \t\n\\" else each for each in field)
