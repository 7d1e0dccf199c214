"""A file system image as a volume. Folders and file contents are read when first asked for."""

import contextlib
import errno
import os
import stat
from dataclasses import dataclass

from updater.device.files import FileType
from updater.device.virtual.node import Node
from updater.device.virtual.store import Store
from updater.device.virtual.volume import Volume
from updater.images.reader import ImageReader, Inode
from updater.images.security import capabilities_of, label_of


@dataclass(slots=True)
class Stored:
    """Records what the image holds for a node."""

    inode: Inode
    xattrs: dict[bytes, bytes]
    entries: dict[str, Node] | None = None  # of a folder that has been read


class ImageTree(Volume):
    """This volume is read-only. Hard links are one node under several names."""

    def __init__(self, reader: ImageReader, store: Store, folder: str) -> None:
        super().__init__(store, folder, reader.capacity)
        self._spool = store
        self.reader = reader
        self.used = self.capacity
        self.read_only_because = f"a virtual device only reads {reader.kind}"
        self.stored: dict[Node, Stored] = {}
        self._by_inode: dict[int, Node] = {}
        self._fetched: set[Node] = set()  # files whose bytes are in the spool
        self.root = self._node(reader.root)
        reader.require(self.root.type is FileType.DIRECTORY, "its root is not a folder")
        self._by_inode[reader.root] = self.root

    def children(self, folder: Node) -> dict[str, Node]:
        stored = self.stored.get(folder)
        if stored and stored.entries is None:
            stored.entries = self._read_folder(stored.inode)
            folder.children = type(folder.children)(stored.entries)
        return folder.children

    def content_path(self, node: Node) -> str:
        name = Volume.name_of(self, node)
        if node in self.stored and node not in self._fetched:
            with contextlib.closing(self._spool.create(name)) as file:
                for offset, data in self.reader.content(self.stored[node].inode):
                    file.write(offset, data)
                os.ftruncate(file.descriptor, node.size)
            self._fetched.add(node)
        return self._spool.path(name) if node.size else os.devnull

    def sync_node(self, node: Node) -> None:
        """There are no changes."""

    def sync(self) -> None:
        """There are no changes."""

    def close(self) -> None:
        self.reader.close()

    def _read_folder(self, folder: Inode) -> dict[str, Node]:
        entries = {}
        new: dict[int, Node] = {}
        for name, number in self.reader.entries(folder).items():
            node = self._by_inode.get(number) or new.get(number)
            if node is None:
                node = new[number] = self._node(number)
            elif node.type is FileType.DIRECTORY:
                raise self.reader.damage(f"folder {number} is in two places, or in itself")
            entries[name] = node
        self._by_inode.update(new)
        return entries

    def _node(self, number: int) -> Node:
        inode = self.reader.inode(number)
        xattrs = self.reader.xattrs(inode)
        kind = FileType.of_mode(inode.mode)
        self.last_number += 1
        node = Node(self.last_number, kind, stat.S_IMODE(inode.mode), inode.uid, inode.gid)
        node.link = self.reader.link(inode)
        node.capabilities, node.label = capabilities_of(xattrs), label_of(xattrs)
        node.size = inode.size if kind is FileType.FILE else 0
        self.stored[node] = Stored(inode, xattrs)
        return node

    def _before_change(self) -> None:
        if self.read_only_because:
            raise OSError(errno.EROFS, f"{os.strerror(errno.EROFS)} ({self.read_only_because})")

    def _append(self, record: bytes, scope: Node) -> None:
        raise AssertionError("_before_change refuses every change")
