"""The files that a program has open.

A program only ever gets read-only descriptors, so reading is as quick as on the host, and nothing
it does can change a host file. Its writes are made here, through the device's store.
"""

import errno
import fcntl
import os
import stat
import tempfile
from dataclasses import replace
from typing import BinaryIO

from edify.text import to_bytes
from updater.base import host_io
from updater.base.block_device import CHUNK_SIZE, BlockDevice
from updater.device.base import SUPER
from updater.device.files import FileWriter, os_error
from updater.device.logical import logical_partitions
from updater.device.virtual.folder_device import FolderDevice
from updater.device.virtual.node import Node
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.limits import Budget, Use
from updater.device.virtual.sandbox.seccomp import memory_file
from updater.device.virtual.state import image_name
from updater.device.virtual.volume import Volume

# Marks a descriptor that the program opened for writing. No fcntl can set or clear this flag.
_WRITABLE = os.O_DSYNC
_MOST_IN_MEMORY = 10_000  # remembered; far more than can be open at once

_Inode = tuple[int, int]


class OpenFiles:
    def __init__(self, device: FolderDevice, budget: Budget) -> None:
        self._device = device
        self._budget = budget
        self._entries: dict[_Inode, PathEntry] = {}
        self._inodes: dict[Node, _Inode] = {}
        self._in_memory: dict[_Inode, PathEntry] = {}
        self._partitions: dict[str, BlockDevice] = {}
        self._copies: dict[str, BinaryIO] = {}  # of logical partitions, which have no host file
        self._writer: tuple[Node, FileWriter] | None = None  # kept from one write to the next

    def entry_for(self, status: os.stat_result) -> PathEntry | None:
        inode = status.st_dev, status.st_ino
        return self._entries.get(inode) or self._in_memory.get(inode)

    def open(self, entry: PathEntry, flags: int) -> int:
        """Opens anything but a folder. A file to be written must be on the host."""
        writing = flags & os.O_ACCMODE != os.O_RDONLY
        if entry.format == stat.S_IFCHR and entry.host_file:
            return self.remember(os.open(entry.host_file, flags & os.O_ACCMODE), entry)
        ours = os.O_RDONLY | _WRITABLE * writing | flags & os.O_APPEND
        if entry.partition and entry.partition not in self._device.physical_partitions():
            if flags & os.O_ACCMODE == os.O_WRONLY:
                return self.in_memory(entry, b"", ours, self.partition(entry.partition).size)
            source = f"/dev/fd/{self._copy_of(entry.partition).fileno()}"
        elif entry.partition:
            source = self._device.store.path(image_name(entry.partition))
        elif entry.stored and (writing or entry.stored[1].size or _is_empty_on_host(*entry.stored)):
            volume, node = entry.stored
            volume.content_path(node)  # fetches the bytes out of an image
            source = volume.store.path(volume.name_of(node))
        elif entry.host_file:
            source = entry.host_file
        else:
            return self.in_memory(entry, to_bytes(entry.text or ""))
        return self.remember(os.open(source, ours), entry)

    def in_memory(
        self, entry: PathEntry, data: bytes, flags: int = os.O_RDONLY, size: int = 0
    ) -> int:
        """Returns a descriptor from which `data` can be read, and zeros up to `size`."""
        with open(memory_file(), "wb") as file:
            file.write(data)
            file.truncate(max(size, len(data)))
            descriptor = os.open(f"/dev/fd/{file.fileno()}", flags)
        self._in_memory[_inode_of(descriptor)] = entry
        if len(self._in_memory) > _MOST_IN_MEMORY:
            del self._in_memory[next(iter(self._in_memory))]
        return descriptor

    def unnamed(self, entry: PathEntry, data: bytes = b"") -> int:
        """Returns a descriptor for writing to a file that is no part of the device."""
        with self._device.scratch_file(0) as file:
            file.write(data)
            return self.remember(
                os.open(f"/dev/fd/{file.fileno()}", os.O_RDONLY | _WRITABLE), entry
            )

    def moved(self, node: Node, path: str) -> None:
        if inode := self._inodes.get(node):
            self._entries[inode] = replace(self._entries[inode], path=path)

    def size(self, entry: PathEntry) -> int:
        if entry.partition:
            return self.partition(entry.partition).size
        if entry.stored:
            return entry.stored[1].info().size
        if entry.host_file:
            return os.stat(entry.host_file).st_size
        return len(to_bytes(entry.link or entry.text or ""))

    def write_open(self, entry: PathEntry, descriptor: int, offset: int, data: bytes) -> int:
        """Writes to what a descriptor has open, and returns how much fitted."""
        if not is_unnamed(entry, descriptor):
            return self.write(entry, offset, data)
        self._budget.spend(Use.WRITTEN, len(data))
        with open(f"/dev/fd/{descriptor}", "r+b", 0) as file:
            host_io.write_at(file.fileno(), offset, data)
        return len(data)

    def write(self, entry: PathEntry, offset: int, data: bytes) -> int:
        if entry.partition:
            return self._write_partition(entry.partition, offset, data)
        self._budget.spend(Use.WRITTEN, len(data))
        if not (self._writer and self._writer[0] is entry.content):
            self.end_writing()
            volume, node = self._mounted(entry)
            self._writer = node, volume.writer(node, entry.path, append=True)
        self._writer[1].write_at(offset, data)
        return len(data)

    def truncate(self, entry: PathEntry, size: int) -> None:
        volume, node = self._mounted(entry)
        if size > node.size:
            self.write(entry, size - 1, b"\0")
        elif size < node.size:
            self._budget.spend(Use.WRITTEN, size)
            # The store can only empty a file, so what stays is written again.
            with self._device.scratch_file(size) as kept:
                with open(volume.content_path(node), "rb") as old:
                    copy_data(old.fileno(), 0, size, kept.fileno(), 0)
                kept.truncate(size)
                with volume.writer(node, entry.path, append=False) as writer:
                    for chunk in host_io.read_chunks(kept):
                        writer.write(chunk)

    def sync(self, entry: PathEntry) -> None:
        if entry.partition:
            self.partition(entry.partition).sync()
        elif entry.stored:
            volume, node = self._mounted(entry)
            volume.sync_node(node)

    def partition(self, name: str) -> BlockDevice:
        if name not in self._partitions:
            self._partitions[name] = self._device.open_partition(name, writable=True)
        return self._partitions[name]

    def forget_copies(self) -> None:
        """A partition may have changed other than by `write`."""
        while self._copies:
            self._copies.popitem()[1].close()

    def end_writing(self) -> None:
        """This must be called before anything but a write is done to the device."""
        if self._writer:
            self._writer[1].close()
            self._writer = None

    def close(self) -> None:
        self.end_writing()
        self.forget_copies()
        for partition in self._partitions.values():
            partition.close()

    def remember(self, descriptor: int, entry: PathEntry) -> int:
        inode = _inode_of(descriptor)
        if (before := self._entries.get(inode)) and before.stored:
            self._inodes.pop(before.stored[1], None)  # the host uses inodes again
        self._entries[inode] = entry
        if entry.stored:
            self._inodes[entry.stored[1]] = inode
        return descriptor

    def _mounted(self, entry: PathEntry) -> tuple[Volume, Node]:
        volumes = (mount.volume for mount in self._device.files.mounts.values())
        if entry.stored is None or entry.stored[0] not in volumes:
            raise os_error(errno.EIO, entry.path)
        return entry.stored

    def _write_partition(self, name: str, offset: int, data: bytes) -> int:
        partition = self.partition(name)
        if offset >= partition.size:
            raise os_error(errno.ENOSPC, name)
        data = data[: partition.size - offset]
        if host_io.is_zeros(data):
            partition.zero(offset, len(data))
        else:
            self._budget.spend(Use.WRITTEN, len(data))
            partition.write(offset, data)
        if name in self._copies:
            host_io.write_at(self._copies[name].fileno(), offset, data)
        return len(data)

    def _copy_of(self, name: str) -> BinaryIO:
        if name not in self._copies:
            extents = logical_partitions(self.partition(SUPER), self._device.slot)[name].extents
            copy = self._copies[name] = tempfile.TemporaryFile(dir=self._device.folder / "run")  # noqa: SIM115
            position = 0
            with open(self._device.store.path(image_name(SUPER)), "rb") as image:
                for start, length in extents:
                    copied = copy_data(image.fileno(), start, length, copy.fileno(), position)
                    self._budget.spend(Use.WRITTEN, copied)
                    position += length
            copy.truncate(position)
        return self._copies[name]


def is_writable(descriptor: int) -> bool:
    """Tells whether the program opened this descriptor for writing."""
    return bool(fcntl.fcntl(descriptor, fcntl.F_GETFL) & _WRITABLE)


def flags_as_opened(descriptor: int) -> int:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    return flags & ~_WRITABLE | os.O_RDWR if flags & _WRITABLE else flags


def is_unnamed(entry: PathEntry, descriptor: int) -> bool:
    """Tells whether a file was deleted or never had a name, so that it belongs to no store."""
    return not entry.partition and not os.fstat(descriptor).st_nlink


def _is_empty_on_host(volume: Volume, node: Node) -> bool:
    """An empty file may have no host file. If it has one, a reader sees what is added later."""
    path = volume.store.path(volume.name_of(node))
    return os.path.exists(path) and not os.path.getsize(path)


def _inode_of(descriptor: int) -> _Inode:
    status = os.fstat(descriptor)
    return status.st_dev, status.st_ino


def copy_data(source: int, offset: int, length: int, target: int, position: int) -> int:
    """Copies all but the holes, and returns how many bytes that was."""
    copied = 0
    for start, end in host_io.data_ranges(source, offset, offset + length):
        copied += end - start
        for at in range(start, end, CHUNK_SIZE):
            chunk = host_io.read_at(source, at, min(CHUNK_SIZE, end - at))
            host_io.write_at(target, position + at - offset, chunk)
    return copied
