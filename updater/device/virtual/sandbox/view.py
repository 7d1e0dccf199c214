"""The files as one calling process sees them: the device's own, then the recovery's."""

import contextlib
import errno
import os
import posixpath
import re
import stat
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from updater.device.files import is_below, os_error
from updater.device.virtual.namespace import MAX_SYMLINKS
from updater.device.virtual.sandbox.abi import AT_FDCWD, signed
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.kernel_files import (
    MEDIATEK_TABLE,
    MTD_TABLE,
    mediatek_names,
    mediatek_table,
    mtd_table,
)
from updater.device.virtual.sandbox.machine import Machine
from updater.device.virtual.sandbox.process_table import TEXT_FILES, Process, memory_map, processes
from updater.device.virtual.sandbox.programs import StagedProgram
from updater.device.virtual.sandbox.recovery_files import DESCRIPTORS, STARTED_PROGRAMS
from updater.device.virtual.sandbox.seccomp import SystemCall

_PROCESS_FOLDER = re.compile("/proc/([0-9]+)")
_INHERITED = "fd", "mounts", "mountinfo", "attr"  # alike enough in each to be the caller's own


@dataclass(frozen=True, slots=True)
class Found:
    path: str  # with no symlink or `..` in it
    entry: PathEntry | None  # None if the last name does not exist
    passed: list[PathEntry]  # the folders and symlinks on the way
    must_be_folder: bool = False  # the missing name has a slash after it

    @property
    def existing(self) -> PathEntry:
        if self.entry is None:
            raise os_error(errno.ENOENT, self.path)
        return self.entry


class View:
    def __init__(self, machine: Machine, request: SystemCall | None = None) -> None:
        self.machine = machine
        self.files = machine.device.files
        self._request = request
        self.request_pid = request.pid if request else None

    def find(self, path: str, *, follow: bool = True) -> Found:
        path, root = self.absolute(path), self.files.mounts["/"].volume
        trail, passed = [PathEntry.of_node("/", root, root.root)], list[PathEntry]()
        pending, symlinks = path.split("/")[::-1], 0
        while pending:
            name, here = pending.pop(), trail[-1]
            if not here.is_folder:
                raise os_error(errno.ENOTDIR, path)
            if name in ("", ".", ".."):
                del trail[max(len(trail) - (name == ".."), 1) :]
                continue
            step = posixpath.join(here.path, name)
            entry = self._bound(step) or self.entry_in(here, name)
            if entry is None:
                return self._missing(step, pending, passed)
            passed.append(entry)
            if entry.link is None or not (follow or pending):
                trail.append(entry)
            elif here.path == DESCRIPTORS and not pending:
                opened = replace(self.entry_of(int(name)), descriptor=int(name))
                return Found(opened.path, opened, passed)
            elif (symlinks := symlinks + 1) > MAX_SYMLINKS:
                raise os_error(errno.ELOOP, path)
            else:
                del trail[1 if entry.link.startswith("/") else len(trail) :]
                pending += entry.link.split("/")[::-1]
        return Found(trail[-1].path, trail[-1], passed)

    def entry_in(self, folder: PathEntry, name: str) -> PathEntry | None:
        path = posixpath.join(folder.path, name)
        if is_below(path, "/proc"):
            return self._process_entry(path, folder.path, name)
        provided = self.machine.recovery_files
        if path == provided.package_path and (package := provided.at(path)):
            return package  # the bytes that were verified, whatever the device has there
        if mount := self.files.mounts.get(path):
            return PathEntry.of_node(path, mount.volume, mount.subfolder or mount.volume.root)
        if folder.stored and (node := folder.stored[0].children(folder.stored[1]).get(name)):
            return PathEntry.of_node(path, folder.stored[0], node)
        entry = provided.at(path)
        if entry is None and folder.path == "/sbin":
            self.machine.notices.looked_for(name)
        return entry

    def names(self, folder: PathEntry) -> list[str]:
        if folder.path == DESCRIPTORS and self._request:
            return os.listdir(f"/proc/{self._request.pid}/fd")
        if _PROCESS_FOLDER.fullmatch(folder.path):
            return sorted([*TEXT_FILES, *_INHERITED, "exe"])
        if folder.path == "/proc":
            return sorted({*self._processes, *self.machine.recovery_files.names(folder.path)})
        stored = folder.stored[0].children(folder.stored[1]) if folder.stored else ()
        return sorted({*stored, *self.machine.recovery_files.names(folder.path)})

    def entry_of(self, descriptor: int) -> PathEntry:
        """Returns what one of the caller's descriptors has open."""
        if self._request is None:
            raise os_error(errno.ENOENT, DESCRIPTORS)
        status = os.fstat(self._request.descriptor(descriptor))
        if entry := self.machine.open_files.entry_for(status):
            return entry
        if stat.S_ISFIFO(status.st_mode):
            return PathEntry(f"pipe:[{status.st_ino}]", stat.S_IFIFO, 0o600, descriptor=descriptor)
        return PathEntry(os.devnull, stat.S_IFCHR, 0o666, host_file=os.devnull)  # the first stdin

    @cached_property
    def process(self) -> Process:
        """Returns the calling process."""
        if self._request is None:
            raise os_error(errno.ENOENT, "/proc/self")
        return Process.read(Path(f"/proc/{self._request.pid}"))

    @property
    def program(self) -> StagedProgram | None:
        """Returns what the caller runs, unless that is the recovery's own."""
        return self.machine.programs.by_number.get(posixpath.basename(self.process.program))

    def absolute(self, path: str) -> str:
        if path.startswith("/"):
            return path
        return posixpath.join(self._request.folder() if self._request else "/", path)

    @cached_property
    def _processes(self) -> dict[str, Process]:
        if self._request is None:
            raise os_error(errno.ENOENT, "/proc")
        return processes(self._request.pid, self.machine.program.parent)

    def _bound(self, path: str) -> PathEntry | None:
        source = self.machine.mounts.binds.get(path, path)
        return None if source == path else PathEntry.of_link(path, source)

    def _missing(self, path: str, pending: list[str], passed: list[PathEntry]) -> Found:
        if not any(pending):
            return Found(path, None, passed, must_be_folder=bool(pending))
        whole = "/".join([path, *reversed(pending)])
        if node := self.machine.nodes.at(whole):
            return Found(whole, node, passed)
        raise os_error(errno.ENOENT, whole)

    def _process_entry(self, path: str, folder: str, name: str) -> PathEntry | None:
        is_number = name.isascii() and name.isdecimal() and len(name) < 10
        if folder == "/proc" and is_number:
            return PathEntry(path, stat.S_IFDIR, 0o555) if name in self._processes else None
        if match := _PROCESS_FOLDER.fullmatch(folder):
            if name in _INHERITED:
                return PathEntry.of_link(path, f"/proc/self/{name}")
            process = self._processes.get(match[1])
            return self._process_file(path, process, name) if process else None
        if folder == "/proc/self" and self._request:
            if name == "maps":
                return PathEntry.of_text(path, memory_map(self._request.pid), 0o444)
            if name in (*TEXT_FILES, "exe"):
                return self._process_file(path, self.process, name)
        # Only updaters and flashing tools see it. A script would expect no block devices beside it.
        is_table = path in (MTD_TABLE, MEDIATEK_TABLE)
        if (
            is_table
            and self._request
            and self.program
            and not self.program.executable.is_multi_call
        ):
            return PathEntry.of_text(path, self._table_of_partitions(path), 0o444)
        if folder == STARTED_PROGRAMS:
            return self._started_program(name)
        if folder == DESCRIPTORS and is_number:
            try:
                return PathEntry.of_link(path, self.entry_of(int(name)).path)
            except OSError:
                return None
        return self.machine.recovery_files.at(path)

    def _table_of_partitions(self, path: str) -> str:
        machine = self.machine
        if path == MTD_TABLE:
            return mtd_table(machine.nodes)
        # It lacks the vendor's own rows and offsets, so a failure may still be ours.
        machine.notices.unsupported(path, f"all of MediaTek's table of partitions ({path})")
        machine.nodes.in_dev = mediatek_names(machine.device, machine.nodes)
        return mediatek_table(machine.nodes.in_dev, machine.nodes)

    def _process_file(self, path: str, process: Process, name: str) -> PathEntry | None:
        if name in TEXT_FILES:
            return PathEntry.of_text(path, process.text(name), 0o444)
        if name != "exe":
            return None
        program = self._started_program(posixpath.basename(process.program))
        target = (program.link or program.path) if program else "/sbin/busybox"
        return PathEntry.of_link(path, target)

    def _started_program(self, number: str) -> PathEntry | None:
        """Gives a link to where it was started from while it is still there, and then our copy."""
        if (program := self.machine.programs.by_number.get(number)) is None:
            return None
        path = f"{STARTED_PROGRAMS}/{number}"
        with contextlib.suppress(OSError), self.files.open(program.path) as file:
            if os.fstat(file.fileno()).st_ino == program.inode:
                return PathEntry.of_link(path, program.path)
        copy = self.machine.stage.host_path(program.place)
        return PathEntry(path, stat.S_IFREG, host_file=str(copy))


class Caller(View):
    """This is a view, with the system call that is being answered."""

    def __init__(self, machine: Machine, request: SystemCall) -> None:
        super().__init__(machine, request)
        self.request = request

    def path(self, address: int, folder: int = AT_FDCWD) -> str:
        """Returns a path argument, made absolute."""
        path = self.request.text(address)
        if not path:
            raise os_error(errno.ENOENT, path)
        if path.startswith("/") or signed(folder) == AT_FDCWD:
            return self.absolute(path)
        return f"{self.entry_of(folder).path}/{path}"

    def find_at(self, folder: int, address: int, *, follow: bool = True) -> Found:
        return self.find(self.path(address, folder), follow=follow)
