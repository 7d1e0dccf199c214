"""Files that a program has mapped, to change them in memory.

It maps a copy, which cannot grow. What differs in the copy is written to the file, through the
store, whenever the file is opened or synced, and when the process ends or becomes another program.
"""

import errno
import fcntl
import os
from dataclasses import dataclass, field

from updater.base import host_io
from updater.base.sizes import MIB
from updater.device.files import os_error
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.limits import MAX_MEMORY, MAX_OPEN_FILES
from updater.device.virtual.sandbox.open_files import OpenFiles, copy_data
from updater.device.virtual.sandbox.seccomp import memory_file
from updater.images.host_tools import differing_blocks

_ADD_SEALS, _FIXED_SIZE = 1033, 2 | 4


@dataclass
class _Copy:
    entry: PathEntry
    original: int  # a descriptor of the file
    memory: int
    size: int
    pids: set[int] = field(default_factory=set)


class SharedMaps:
    def __init__(self, open_files: OpenFiles) -> None:
        self._open_files = open_files
        self._copies: dict[object, _Copy] = {}

    def open(self, pid: int, entry: PathEntry, descriptor: int) -> int:
        """Returns a writable descriptor of the copy of what `descriptor` has open."""
        size, copy = os.fstat(descriptor).st_size, self._copies.get(entry.content)
        if copy and copy.size != size:
            self.release(entry)
            copy = None
        copy = copy or self._copy(entry, descriptor, size)
        copy.pids.add(pid)
        return os.open(f"/dev/fd/{copy.memory}", os.O_RDWR)

    def written(self, entry: PathEntry, offset: int, data: bytes) -> None:
        """Makes a write to the file show in its mappings."""
        if self._copies and (copy := self._copies.get(entry.content)):
            host_io.write_at(copy.memory, offset, data[: max(copy.size - offset, 0)])

    def flush(self, entry: PathEntry | None = None) -> None:
        """Writes back one file, or all."""
        for content, copy in self._copies.items():
            if entry is None or content == entry.content:
                self._write_back(copy)

    def release(self, entry: PathEntry) -> None:
        """Writes a file back for the last time."""
        if copy := self._copies.pop(entry.content, None):
            try:
                self._write_back(copy)
            finally:
                os.close(copy.original)
                os.close(copy.memory)

    def leave(self, pid: int) -> None:
        """Writes back what a process had mapped, now that its mappings are gone."""
        for copy in [copy for copy in self._copies.values() if pid in copy.pids]:
            copy.pids.remove(pid)
            (self.flush if copy.pids else self.release)(copy.entry)

    def release_all(self) -> None:
        for copy in list(self._copies.values()):
            self.release(copy.entry)

    def _copy(self, entry: PathEntry, descriptor: int, size: int) -> _Copy:
        total = size + sum(copy.size for copy in self._copies.values())
        if total > MAX_MEMORY or len(self._copies) >= MAX_OPEN_FILES // 8:
            raise os_error(errno.ENOMEM, entry.path)
        memory = memory_file(sealable=True)
        # Not a duplicate, whose position the search for holes would move.
        original = os.open(f"/dev/fd/{descriptor}", os.O_RDONLY)
        copy = self._copies[entry.content] = _Copy(entry, original, memory, size)
        os.ftruncate(memory, size)
        fcntl.fcntl(memory, _ADD_SEALS, _FIXED_SIZE)
        copy_data(original, 0, size, memory, 0)
        return copy

    def _write_back(self, copy: _Copy) -> None:
        size = min(copy.size, os.fstat(copy.original).st_size)
        for at in range(0, size, MIB):
            length = min(MIB, size - at)
            new = host_io.read_at(copy.memory, at, length)
            for start, end in differing_blocks(host_io.read_at(copy.original, at, length), new):
                self._open_files.write_open(copy.entry, copy.original, at + start, new[start:end])
