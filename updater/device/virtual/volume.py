"""A mounted file system of a virtual device: a tree of nodes in memory.

Names, owners and symlinks exist only in the tree. The host holds just the bytes of each file,
under the node's number, so no path of the device is ever a path of the host. A subclass decides
where the tree comes from and where the records of its changes go.
"""

import contextlib
import errno
import os
from abc import ABC, abstractmethod

from updater.base.block_device import Buffer
from updater.base.sizes import round_up
from updater.device.files import FileType, FileWriter, os_error
from updater.device.virtual import journal
from updater.device.virtual.node import Node
from updater.device.virtual.store import HostFile, Store

BLOCK_SIZE = 4096


class Volume(ABC):
    """Callers have checked that each change is legal. A change is kept before the tree shows it."""

    root: Node
    read_only_because: str | None = None

    def __init__(self, store: Store, folder: str, capacity: int) -> None:
        """The files' bytes go in `folder` of the store."""
        self.store = store
        self.folder = folder
        self.capacity = capacity
        self.used = 0
        self.last_number = 0

    def children(self, folder: Node) -> dict[str, Node]:
        return folder.children

    def content_path(self, node: Node) -> str:
        """Returns the host file with a node's bytes, for reading."""
        return self.store.path(self.name_of(node))

    def name_of(self, node: Node) -> str:
        return f"{self.folder}/{node.number}"

    def add(
        self, folder: Node, name: str, type: FileType, mode: int, link: str | None = None
    ) -> Node:
        self._before_change()
        self.last_number += 1
        node = Node(self.last_number, type, mode, link=link, label=folder.label)
        self._append(journal.link_record(folder, name, node), folder)
        self.children(folder)[name] = node
        return node

    def remove(self, folder: Node, name: str) -> None:
        self._before_change()
        self._append(journal.unlink_record(folder, name), folder)
        self._release(self.children(folder).pop(name))

    def move(self, folder: Node, name: str, new_folder: Node, new_name: str) -> None:
        self._before_change()
        node = self.children(folder)[name]
        self._append(journal.link_record(new_folder, new_name, node), new_folder)
        del self.children(folder)[name]
        if replaced := self.children(new_folder).get(new_name):
            self._release(replaced)
        self.children(new_folder)[new_name] = node

    def attributes_changed(self, node: Node) -> None:
        self._before_change()
        self._append(journal.set_record(node), node)

    def writer(self, node: Node, path: str, *, append: bool) -> FileWriter:
        self._before_change()
        if append and node.size:
            self.content_path(node)  # a subclass may have to fetch the bytes first
            file = self.store.open(self.name_of(node))
        else:
            file = self.store.create(self.name_of(node))
            self.resize(node, 0, path)
        return _NodeWriter(self, node, file, path)

    def resize(self, node: Node, size: int, path: str) -> None:
        growth = round_up(size, BLOCK_SIZE) - round_up(node.size, BLOCK_SIZE)
        if growth > 0 and self.used + growth > self.capacity:
            raise os_error(errno.ENOSPC, path)
        self.used += growth
        node.size = size

    def _release(self, node: Node) -> None:
        if node.type is FileType.FILE:
            self.used -= round_up(node.size, BLOCK_SIZE)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self.store.path(self.name_of(node)))

    def _replay(self, journal_name: str) -> tuple[int, dict[int, int]]:
        """Applies a journal. Returns its count of lines, and the sizes of the files beside it."""
        path, replay = self.store.path(journal_name), journal.Replay(self.root)
        lines, sizes = replay.apply_all(path), journal.content_sizes(os.path.dirname(path))
        # Never reuse a number that a lost record may have left bytes or children under.
        self.last_number = max([self.last_number, *replay.nodes, *sizes])
        return lines, sizes

    @abstractmethod
    def sync_node(self, node: Node) -> None:
        """Syncs a file's bytes and attributes, or a folder's names."""

    @abstractmethod
    def sync(self) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Closes the volume, and does not sync it."""

    @abstractmethod
    def _before_change(self) -> None: ...

    @abstractmethod
    def _append(self, record: bytes, scope: Node) -> None:
        """Adds a record to the journal. It lasts once the node `scope` is synced."""


class _NodeWriter(FileWriter):
    def __init__(self, volume: Volume, node: Node, file: HostFile, path: str) -> None:
        self._volume = volume
        self._node = node
        self._file = file
        self._path = path

    def write(self, data: Buffer) -> None:
        self.write_at(self._node.size, data)

    def write_at(self, offset: int, data: Buffer) -> None:
        self._volume.resize(self._node, max(self._node.size, offset + len(data)), self._path)
        try:
            self._file.write(offset, data)
        except OSError as error:
            self._volume.resize(self._node, os.fstat(self._file.descriptor).st_size, self._path)
            raise OSError(error.errno, error.strerror, self._path) from error

    def sync(self) -> None:
        self._volume.sync_node(self._node)

    def close(self) -> None:
        self._file.close()
