"""What a recovery has and a virtual device does not store: /sbin, /dev, /proc, parts of /etc.

A file of the device with the same path comes first.
"""

import posixpath
import stat
from collections import defaultdict
from collections.abc import Iterable, Mapping

from updater.device.base import BY_NAME, Device
from updater.device.files import is_below
from updater.device.program import PACKAGE_PATH, Program
from updater.device.virtual.sandbox.accounts import GROUP, PASSWD
from updater.device.virtual.sandbox.device_nodes import PLATFORM, DeviceNodes
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.kernel_files import Text
from updater.device.virtual.sandbox.properties import AREA_PATH
from updater.releases import RecoveryKind

MULTI_CALL_NAMES = "busybox", "toybox", "toolbox"
DESCRIPTORS = "/proc/self/fd"
STARTED_PROGRAMS = "/proc/self/programs"  # each by a number, even once it has been deleted
_FOLDERS = "/mnt", DESCRIPTORS, STARTED_PROGRAMS, PLATFORM
_ALSO_IN_MNT = "/product", "/system_ext", "/vendor"  # mount points in LineageOS's recovery
_GENERATED = "/dev", "/proc", "/sys", "/twres"
_LINKS = {
    "/bin": "/sbin",
    "/etc/mtab": "/proc/mounts",
    "/proc/mounts": "self/mounts",
    "/proc/thread-self": "self",
    "/dev/fd": DESCRIPTORS,
    "/dev/stdin": f"{DESCRIPTORS}/0",
    "/dev/stdout": f"{DESCRIPTORS}/1",
    "/dev/stderr": f"{DESCRIPTORS}/2",
}


class RecoveryFiles:
    def __init__(self, device: Device, program: Program, nodes: DeviceNodes) -> None:
        self._device = device
        self._nodes = nodes
        self._entries: dict[str, PathEntry] = {}
        self._names: dict[str, set[str]] = defaultdict(set)
        self._texts: dict[str, Text] = {}
        self.package_path = device.files.resolve(program.package_path)
        self.add(PathEntry(path, stat.S_IFDIR) for path in _FOLDERS)
        self.add(PathEntry.of_link(*link) for link in _LINKS.items())
        self.add(nodes.listed())
        sources = (entry.source(device.slot_suffix) for entry in device.fstab)
        self.add(filter(None, [nodes.at(path) for path in sources if path not in self._entries]))
        self.add([PathEntry.of_text(AREA_PATH, "", 0o444)])
        self.add_texts({"/etc/passwd": PASSWD, "/etc/group": GROUP, "/etc/fstab": self._fstab})
        self._add_recovery_itself(program)
        if program.package_fd is not None:
            source, paths = f"/dev/fd/{program.package_fd}", (PACKAGE_PATH, self.package_path)
            self.add(PathEntry(path, stat.S_IFREG, 0o444, host_file=source) for path in paths)

    def at(self, path: str) -> PathEntry | None:
        if entry := self._entries.get(path):
            text = self._texts.get(path)
            return PathEntry.of_text(path, text()) if callable(text) else entry
        if is_below(path, PLATFORM) and "/by-name/" not in path:
            return PathEntry(path, stat.S_IFDIR)  # each phone's flash controller has its own name
        return self._nodes.at(path)

    def names(self, folder: str) -> set[str]:
        named = is_below(folder, PLATFORM) and folder.endswith("/by-name")
        return self._names.get(BY_NAME.rstrip("/") if named else folder, set())

    def add(self, entries: Iterable[PathEntry]) -> None:
        for entry in entries:
            folder, name = posixpath.split(entry.path)
            if folder not in self._entries and any(is_below(folder, top) for top in _GENERATED):
                self.add([PathEntry(folder, stat.S_IFDIR)])
            self._entries[entry.path] = entry
            self._names[folder].add(name)

    def add_texts(self, texts: Mapping[str, Text]) -> None:
        self._texts.update(texts)
        self.add(PathEntry.of_text(p, "" if callable(text) else text) for p, text in texts.items())

    def add_commands(self, names: Iterable[str], busybox: str) -> None:
        # Not symlinks: a package that puts its own busybox in /sbin must not take the shell along.
        paths = (f"/sbin/{name}" for name in (*names, *MULTI_CALL_NAMES))
        self.add(PathEntry(path, stat.S_IFREG, host_file=busybox) for path in paths)

    def remove(self, path: str) -> None:
        """Removes an entry, for this run only."""
        folder, name = posixpath.split(path)
        self._entries.pop(path, None)
        self._texts.pop(path, None)
        self._names[folder].discard(name)

    def _add_recovery_itself(self, program: Program) -> None:
        """Installers tell the kinds of recovery apart by these files."""
        is_twrp = self._device.recovery.kind is RecoveryKind.TWRP
        title = "TWRP 3.7.0" if is_twrp else "recovery"
        script = f"#!/sbin/sh\necho '{title} is running already' >&2; exit 1\n"
        self.add([PathEntry.of_text("/sbin/recovery", script, 0o755)])
        log = f"Starting {title} (pid 1)\nInstalling zip file '{program.package_path}'\n"
        self.add_texts({"/tmp/recovery.log": log})
        if self._device.recovery.kind is RecoveryKind.LINEAGE:
            points = (entry.mount_point for entry in self._device.fstab)
            self.add(PathEntry(f"/mnt{one}", stat.S_IFDIR) for one in points if one in _ALSO_IN_MNT)
        if is_twrp:
            fstab = "".join(f"{e.mount_point} {e.fs_type} {e.device}\n" for e in self._device.fstab)
            self.add_texts({"/twres/ui.xml": "<recovery/>\n", "/etc/twrp.fstab": fstab})

    def _fstab(self) -> str:
        """Returns what TWRP writes for busybox's mount."""
        sources = ((e.source(self._device.slot_suffix), e) for e in self._device.fstab)
        return "".join(
            f"{self._nodes.path_of(source)} {e.mount_point} {e.fs_type} rw 0 0\n"
            for source, e in sources
            if e.is_mountable
        )
