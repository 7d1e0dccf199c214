"""The debugfs commands that make an ext4 image equal to its volume's tree.

An inode is kept if it can be: a file whose bytes are the same, or a folder still at its old path.
All else is made anew; for a moved folder that spares rewriting `..` inside an index. Removals come
first, to make room. Kept folders never move, so every command can name its target by path.
"""

import stat
from collections import Counter
from collections.abc import Set
from typing import NamedTuple

from updater.device.files import FileType
from updater.device.virtual.folded_names import FoldedNames
from updater.device.virtual.image_tree import ImageTree, Stored
from updater.device.virtual.node import Node
from updater.images.ext4.debugfs import Debugfs, Target
from updater.images.ext4.reader import CASEFOLD, Ext4Reader
from updater.images.host_tools import ScratchImage
from updater.images.security import with_security


class FolderEntry(NamedTuple):
    folder: Node
    name: str
    node: Node
    path: str
    is_stored: bool


class Ext4Plan:
    def __init__(self, tree: ImageTree, reader: Ext4Reader, rewritten: Set[Node]) -> None:
        self._tree = tree
        self._reader = reader
        self.kept = {tree.root}
        self.entries: list[FolderEntry] = []  # of all folders read so far, parents first
        self._paths = {tree.root: ""}  # the first of each node
        self._link_changes: Counter[Node] = Counter()
        self._removals = Debugfs()
        self._with_xattr_block: list[int] = []  # freed inodes
        self._changes = Debugfs()
        self._walk(rewritten)
        if not reader.superblock.has_xattrs and any(map(self.xattrs, self._paths)):
            self._changes.enable_xattrs()
        self._remove()
        self._create()
        self._update()

    @property
    def is_empty(self) -> bool:
        return not (self._removals or self._changes)

    def carry_out(self, scratch_image: ScratchImage) -> None:
        self._removals.run(scratch_image)
        copy, leftovers = Ext4Reader(scratch_image), Debugfs()
        for address in filter(None, map(copy.xattr_block, self._with_xattr_block)):
            leftovers.free_block(address)
        leftovers.run(scratch_image)
        self._changes.run(scratch_image)
        self._mark_folding(scratch_image)

    def xattrs(self, node: Node) -> dict[bytes, bytes]:
        stored = self._tree.stored.get(node)
        return with_security(stored.xattrs if stored else {}, node.label, node.capabilities)

    def _mark_folding(self, scratch_image: ScratchImage) -> None:
        """debugfs does not hand casefold down to a new folder, as Linux does."""
        copy, marks = Ext4Reader(scratch_image), Debugfs()
        for node, path in self._paths.items():
            if node not in self.kept and isinstance(node.children, FoldedNames):
                number = copy.root
                for name in path.split("/")[1:]:
                    number = copy.entries(copy.inode(number))[name]
                marks.set_flags(number, copy.flags(number) | CASEFOLD)
        marks.run(scratch_image)

    def _walk(self, rewritten: Set[Node]) -> None:
        folders = [self._tree.root]
        for folder in folders:
            is_kept = folder in self.kept
            stored = self._tree.stored[folder].entries or {} if is_kept else {}
            for name, node in (folder.children if is_kept else self._tree.children(folder)).items():
                in_place = stored.get(name) is node
                if node.type is FileType.DIRECTORY:
                    folders.append(node)
                    keep = in_place
                else:
                    keep = node in self._tree.stored and node not in rewritten
                if keep:
                    self.kept.add(node)
                path = f"{self._paths[folder]}/{name}"
                self._paths.setdefault(node, path)
                self.entries.append(FolderEntry(folder, name, node, path, in_place and keep))

    def _remove(self) -> None:
        staying = {(entry.folder, entry.name) for entry in self.entries if entry.is_stored}
        lost: Counter[Node] = Counter()
        for folder, stored in self._tree.stored.items():
            for name, node in (stored.entries or {}).items():
                if (folder, name) not in staying:
                    lost[node] += 1
                    if folder in self.kept:
                        self._removals.unlink(f"{self._paths[folder]}/{name}")
                        self._link_changes[folder] -= node.type is FileType.DIRECTORY
        for node, count in lost.items():
            if node in self.kept:
                self._link_changes[node] -= count
            else:
                self._free(self._tree.stored[node])

    def _free(self, stored: Stored) -> None:
        if self._reader.xattr_block(stored.inode.number):
            # Emptying the block makes it this inode's own, if it was shared.
            self._removals.change_xattrs(stored.inode.number, stored.xattrs, {})
            self._with_xattr_block.append(stored.inode.number)
        self._removals.free(stored.inode.number)

    def _create(self) -> None:
        for folder, _, node, path, is_stored in self.entries:
            if is_stored:
                continue
            if node in self.kept or path != self._paths[node]:
                self._changes.link(self._target(node), path)
                self._link_changes[node] += 1
                continue
            if node.type is FileType.DIRECTORY:
                self._changes.make_directory(path)
                if folder in self.kept:
                    self._link_changes[folder] += 1
            elif node.link:
                self._changes.make_symlink(path, node.link)
            else:
                self._changes.make_file(path, self._tree.content_path(node), node.size)
            self._changes.set_access(path, node.type.mode_bits, node.mode, node.uid, node.gid)
            self._changes.change_xattrs(path, {}, self.xattrs(node))

    def _update(self) -> None:
        for node in self._paths:
            links = 1
            if node in self.kept:
                stored = self._tree.stored[node]
                inode, access = stored.inode, (node.mode, node.uid, node.gid)
                if access != (stat.S_IMODE(inode.mode), inode.uid, inode.gid):
                    self._changes.set_access(inode.number, inode.mode, *access)
                self._changes.change_xattrs(inode.number, stored.xattrs, self.xattrs(node))
                links = inode.links
            if node in self._link_changes:
                uncounted = node.type is FileType.DIRECTORY and links == 1  # too many subfolders
                change = 0 if uncounted else self._link_changes[node]
                self._changes.set_links(self._target(node), links + change)

    def _target(self, node: Node) -> Target:
        return self._tree.stored[node].inode.number if node in self.kept else self._paths[node]
