"""What a recovery has and a virtual device does not store: /sbin, /dev, /proc and parts of /etc.

A file of the device with the same path comes first.
"""

import functools
import posixpath
import stat
import subprocess
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from updater.base.sizes import KIB
from updater.device.base import BY_NAME
from updater.device.files import is_below
from updater.device.program import PACKAGE_PATH
from updater.device.virtual.sandbox.accounts import GROUP, PASSWD
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.limits import MAX_MEMORY
from updater.device.virtual.sandbox.stage import OWN_PROGRAM

if TYPE_CHECKING:
    from updater.device.virtual.sandbox.machine import Machine

MULTI_CALL_NAMES = "busybox", "toybox", "toolbox"
BLOCK = "/dev/block"
DESCRIPTORS = "/proc/self/fd"
_PLATFORM = f"{BLOCK}/platform"
_FOLDERS = "/dev", "/proc", "/proc/self", DESCRIPTORS, "/sys", "/mnt", BLOCK, _PLATFORM
_NAME_FOLDERS = "by-name", "bootdevice/by-name", "platform/soc/by-name", "platform/soc/ufs/by-name"
_CHARACTER_DEVICES = {"null": "null", "zero": "zero", "random": "urandom", "urandom": "urandom"}
_LINKS = {
    "/bin": "/sbin",
    "/etc/mtab": "/proc/mounts",
    "/proc/mounts": "self/mounts",
    "/dev/fd": DESCRIPTORS,
    OWN_PROGRAM: "/sbin/busybox",
    "/dev/stdin": f"{DESCRIPTORS}/0",
    "/dev/stdout": f"{DESCRIPTORS}/1",
    "/dev/stderr": f"{DESCRIPTORS}/2",
}


class RecoveryFiles:
    def __init__(self, machine: "Machine", tools: Iterable[str]) -> None:
        self._machine = machine
        self._device = machine.device
        self.package_path = self._device.files.resolve(machine.program.package_path)
        self._entries: dict[str, PathEntry] = {}
        self._names: dict[str, set[str]] = defaultdict(set)
        self._texts: dict[str, Callable[[], str]] = {
            "/etc/passwd": lambda: PASSWD,
            "/etc/group": lambda: GROUP,
            "/etc/fstab": self._fstab,
            "/proc/self/mounts": machine.mounts.table,
            "/proc/cmdline": self._kernel_command_line,
            "/proc/filesystems": lambda: "\text4\n\terofs\n\tf2fs\nnodev\ttmpfs\n",
            "/proc/meminfo": lambda: f"MemTotal: {MAX_MEMORY // KIB} kB\n",
        }
        self._add(PathEntry(path, stat.S_IFDIR) for path in _FOLDERS)
        self._add(PathEntry.of_link(*link) for link in _LINKS.items())
        self._add(PathEntry.of_text(path, "") for path in self._texts)
        self._add(
            PathEntry(f"/dev/{name}", stat.S_IFCHR, 0o666, host_file=f"/dev/{source}")
            for name, source in _CHARACTER_DEVICES.items()
        )
        commands = *_applets(machine.host.busybox), *MULTI_CALL_NAMES, *tools
        # Not symlinks: a package that puts its own busybox in /sbin must not take the shell along.
        paths = (f"/sbin/{name}" for name in commands)
        self._add(PathEntry(path, stat.S_IFREG, host_file=machine.host.busybox) for path in paths)
        if (package := machine.program.package_fd) is not None:
            self._add(
                PathEntry(path, stat.S_IFREG, 0o444, host_file=f"/dev/fd/{package}")
                for path in (PACKAGE_PATH, self.package_path)
            )
        self._add_partitions()

    def at(self, path: str) -> PathEntry | None:
        if entry := self._entries.get(path):
            return PathEntry.of_text(path, self._texts[path]()) if path in self._texts else entry
        if is_below(path, _PLATFORM) and "/by-name/" not in path:
            return PathEntry(
                path, stat.S_IFDIR
            )  # each phone has its own name for its flash controller
        return self.partition_node(path)

    def partition_node(self, path: str) -> PathEntry | None:
        """Under any spelling that the device knows, listed or not."""
        name = self._device.partition_at(path) if path.startswith("/dev/") else None
        return _node(path, name) if name else None

    def names(self, folder: str) -> set[str]:
        named = is_below(folder, _PLATFORM) and folder.endswith("/by-name")
        return self._names.get(BY_NAME.rstrip("/") if named else folder, set())

    def remove(self, path: str) -> None:
        """For this run only."""
        folder, name = posixpath.split(path)
        self._entries.pop(path, None)
        self._names[folder].discard(name)

    def _add(self, entries: Iterable[PathEntry]) -> None:
        for entry in entries:
            folder, name = posixpath.split(entry.path)
            if is_below(folder, "/dev") and folder not in self._entries:
                self._add([PathEntry(folder, stat.S_IFDIR)])
            self._entries[entry.path] = entry
            self._names[folder].add(name)

    def _add_partitions(self) -> None:
        for name, partition in self._machine.partitions.items():
            node = f"{BLOCK}/{name}"
            folders = *_NAME_FOLDERS, *["mapper"] * (partition.group is not None)
            self._add([_node(node, name)])
            self._add(PathEntry.of_link(f"{BLOCK}/{folder}/{name}", node) for folder in folders)
        sources = (entry.source(self._device.slot_suffix) for entry in self._device.fstab)
        unlisted = [path for path in sources if path not in self._entries]
        self._add(filter(None, map(self.partition_node, unlisted)))

    def _fstab(self) -> str:
        """What TWRP writes for busybox's mount."""
        sources = ((e.source(self._device.slot_suffix), e) for e in self._device.fstab)
        return "".join(
            f"{source if '/' in source else BY_NAME + source} {e.mount_point} {e.fs_type} rw 0 0\n"
            for source, e in sources
            if e.is_mountable
        )

    def _kernel_command_line(self) -> str:
        boot = ((k, v) for k, v in self._device.properties().items() if k.startswith("ro.boot."))
        return " ".join(f"android{key.removeprefix('ro.')}={value}" for key, value in boot) + "\n"


def _node(path: str, partition: str) -> PathEntry:
    return PathEntry(path, stat.S_IFBLK, 0o600, partition=partition)


@functools.cache
def _applets(busybox: str) -> list[str]:
    listing = subprocess.run(["busybox", "--list"], executable=busybox, capture_output=True)
    return listing.stdout.decode().split()
