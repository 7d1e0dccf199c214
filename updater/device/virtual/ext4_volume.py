"""An ext4 image as a volume that can be changed.

Changes gather in the tree, and in a journal beside the image. There they last, or are lost to a
power cut, one by one, as on the device's own file system. `sync` has debugfs make them in a copy of
the image, reads the copy back to see that it holds what the tree does, and only then writes the
changed blocks, all or none.

A node's number is that of its inode when the image was mounted; a new one's is higher than any.
"""

import contextlib
import errno
import os
from collections import Counter

from edify.text import to_bytes
from updater.base.block_device import BlockDevice
from updater.base.sizes import round_up
from updater.device.files import FileType, FileWriter, os_error
from updater.device.virtual import journal
from updater.device.virtual.ext4_plan import Ext4Plan
from updater.device.virtual.ext4_readback import read_back
from updater.device.virtual.folded_names import FoldedNames
from updater.device.virtual.image_changes import Facts, ImageChanges, ImageFile
from updater.device.virtual.image_tree import ImageTree, Stored
from updater.device.virtual.node import Node
from updater.device.virtual.store import WRITING_BACK, Store
from updater.images.ext4.reader import CASEFOLD, Ext4Reader
from updater.images.host_tools import IMAGE, ScratchImage, find_debugfs, find_tool

_LONGEST_LINK_IN_INODE = 59
_LOST_AND_FOUND = "lost+found"


class Ext4Volume(ImageTree):
    reader: Ext4Reader

    def __init__(
        self,
        partition: BlockDevice,
        spool: Store,
        folder: str,
        store: Store,
        file: ImageFile | None = None,
    ) -> None:
        """Files are read out into `folder` of the spool. Changes go through the store."""
        self._numbers: dict[int, int] = {}  # by inode, of the nodes that an earlier round made
        super().__init__(Ext4Reader(partition), spool, folder)
        self.store = store
        self.last_number = self.reader.superblock.inode_count
        self._partition = partition
        self._file = file
        self.read_only_because = self.reader.superblock.read_only_because
        self._changes: ImageChanges | None = None
        self._taken_over: set[Node] = set()  # files whose bytes are among the changes
        self._rewritten: set[Node] = set()  # of those, the ones that the image has yet to get
        self._lost_names: Counter[Node] = Counter()
        self._is_changed = False
        self._read_usage()

    def take_up(self, changes: ImageChanges) -> None:
        """Writes back what an interrupted program had changed, if this is still its image."""
        if changes.facts.image != self._identity:
            return
        self._changes = changes
        self._numbers = dict(changes.facts.numbers)
        self._read_every_folder()
        _, sizes = self._replay(changes.journal_name)
        for folder, _, node in journal.links_below(self.root):
            if node.type is FileType.FILE and node.number in sizes:
                node.size = sizes[node.number]
                self._taken_over.add(node)
            elif node not in self.stored:
                _inherit_folding(folder, node)
        self._rewritten = set(self._taken_over)
        self._is_changed = True
        self.sync()

    def name_of(self, node: Node) -> str:
        if self._changes and node in self._taken_over:
            return f"{self._changes.folder}/{node.number}"
        return super().name_of(node)

    def content_path(self, node: Node) -> str:
        if node in self._taken_over and node.size:
            return self.store.path(self.name_of(node))
        return super().content_path(node) if node not in self._taken_over else os.devnull

    def add(
        self, folder: Node, name: str, type: FileType, mode: int, link: str | None = None
    ) -> Node:
        link_size = len(to_bytes(link or ""))
        if link_size >= self.reader.superblock.block_size:
            raise os_error(errno.ENAMETOOLONG, name)
        needs_block = type is FileType.DIRECTORY or link_size > _LONGEST_LINK_IN_INODE
        space = self.reader.superblock.cluster_size * needs_block
        if self._free_inodes <= 0 or self.used + space > self.capacity:
            raise os_error(errno.ENOSPC, name)
        node = super().add(folder, name, type, mode, link)
        _inherit_folding(folder, node)
        self._free_inodes -= 1
        self._charge(node, space)
        return node

    def move(self, folder: Node, name: str, new_folder: Node, new_name: str) -> None:
        node = self.children(folder)[name]
        super().move(folder, name, new_folder, new_name)
        if node.type is not FileType.DIRECTORY and self._has_several_names(node):
            self._append(journal.unlink_record(folder, name), new_folder)

    def writer(self, node: Node, path: str, *, append: bool) -> FileWriter:
        is_known = node in self._taken_over
        self._take_over(node, keeping=append)
        try:
            return super().writer(node, path, append=append)
        except OSError:
            if not (is_known or append):  # it has not been emptied after all
                self._taken_over.discard(node)
            raise

    def resize(self, node: Node, size: int, path: str) -> None:
        self._before_change()
        space = round_up(size, self.reader.superblock.cluster_size)
        growth = space - self._space_of(node)
        if growth > 0 and self.used + growth > self.capacity:
            raise os_error(errno.ENOSPC, path)
        self._take_over(node, keeping=True)
        if node not in self._rewritten and self._has_several_names(node):
            self._read_every_folder()  # the new inode must get all the old one's names
        self._rewritten.add(node)
        self._charge(node, space)
        node.size = size

    def sync_node(self, node: Node) -> None:
        if self._changes:
            name = f"{self._changes.folder}/{node.number}"
            self.store.sync(name, name, self._changes.journal_name)

    def sync(self) -> None:
        if not (self._changes and self._is_changed):
            return
        self._changes.undo(self._partition)  # if an earlier try could not
        self._require_same_image()
        if self.reader.superblock.has_quota and _LOST_AND_FOUND not in self.children(self.root):
            self.add(self.root, _LOST_AND_FOUND, FileType.DIRECTORY, 0o700)  # as e2fsck would
        self.store.sync_below(f"{self._changes.folder}/")
        plan = Ext4Plan(self, self.reader, self._rewritten)
        if not plan.is_empty:
            with self._changes.naming_a_full_host():
                self.stored = self._write_back(plan, self._changes)
            self.reader = Ext4Reader(self._partition)
            self._by_inode = {each.inode.number: node for node, each in self.stored.items()}
        self._rewritten.clear()
        self._lost_names.clear()
        self._is_changed = False
        self._read_usage()

    def close(self) -> None:
        if self._changes:
            self._changes.close()
            self._changes = None

    def _write_back(self, plan: Ext4Plan, changes: ImageChanges) -> dict[Node, Stored]:
        scratch_image = ScratchImage(self._partition, self.capacity, self._spool.path(self.folder))
        with contextlib.closing(scratch_image):
            plan.carry_out(scratch_image)
            if self.reader.superblock.has_quota:
                _recount_quota(scratch_image)
            result = Ext4Reader(scratch_image)
            stored = read_back(self, plan, result)
            numbers = [(each.inode.number, node.number) for node, each in stored.items()]
            facts = Facts(_identity(result), [p for p in numbers if p[0] != p[1]], self._file)
            with self.store.indivisible(f"{WRITING_BACK} in {self._partition.name}"):
                changes.write_back(scratch_image, self._partition, facts)
        return stored

    def _node(self, number: int) -> Node:
        node = super()._node(number)
        node.number = self._numbers.get(number, number)
        if node.type is FileType.DIRECTORY and self.reader.flags(number) & CASEFOLD:
            node.children = FoldedNames({})
        return node

    def _take_over(self, node: Node, keeping: bool) -> None:
        """Moves a file's bytes from the spool to the changes. Its open descriptors stay good."""
        self._before_change()
        if node in self._taken_over:
            return
        assert self._changes is not None
        name = f"{self._changes.folder}/{node.number}"
        if keeping and node.size:
            self.store.adopt(name, self.content_path(node))
        elif node in self._fetched:
            os.replace(self._spool.path(self.name_of(node)), self.store.path(name))
        self._fetched.discard(node)
        self._taken_over.add(node)

    def _has_several_names(self, node: Node) -> bool:
        return node in self.stored and self.stored[node].inode.links > 1

    def _append(self, record: bytes, scope: Node) -> None:
        assert self._changes is not None
        self._changes.append(record, scope.number)

    def _read_usage(self) -> None:
        usage = self.reader.superblock.usage()
        self._identity = _identity(self.reader)
        self.used = self.capacity - usage.free_bytes
        self._free_inodes = usage.free_inodes
        self._space: dict[Node, int] = {}  # of nodes that have changed

    def _space_of(self, node: Node) -> int:
        stored = self.stored.get(node)
        return self._space.get(node, stored.inode.allocated if stored else 0)

    def _charge(self, node: Node, space: int) -> None:
        self.used += space - self._space_of(node)
        self._space[node] = space

    def _before_change(self) -> None:
        if not self._is_changed:
            super()._before_change()
            find_debugfs()
            name, facts = self._partition.name, Facts(self._identity, file=self._file)
            self._changes = self._changes or ImageChanges.begin(self.store, name, facts)
            self._is_changed = True

    def _release(self, node: Node) -> None:
        self._lost_names[node] += 1
        shared = node in self.stored and node.type is not FileType.DIRECTORY
        if shared and self._lost_names[node] < self.stored[node].inode.links:
            self._read_every_folder()  # a plan frees an inode for which it finds no name
            return
        self._charge(node, 0)
        self._free_inodes += 1
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self.store.path(self.name_of(node)))
        self._fetched.discard(node)

    def _read_every_folder(self) -> None:
        folders = [self.root]
        for folder in folders:
            children = self.children(folder).values()
            folders += (node for node in children if node.type is FileType.DIRECTORY)

    def _require_same_image(self) -> None:
        with contextlib.suppress(OSError):
            if _identity(Ext4Reader(self._partition)) == self._identity:
                return
        raise OSError(
            errno.EIO,
            f"partition {self._partition.name} was overwritten while it was mounted, so the "
            "changes to its files are lost; unmount a partition before writing an image to it",
        )


def _identity(image: Ext4Reader) -> str:
    """Returns a text that changes when a partition is given another image."""
    free_bytes, free_inodes = image.superblock.usage()
    return f"{image.superblock.uuid.hex()}:{free_bytes}:{free_inodes}"


def _inherit_folding(folder: Node, new: Node) -> None:
    if new.type is FileType.DIRECTORY and isinstance(folder.children, FoldedNames):
        new.children = FoldedNames(new.children)


def _recount_quota(scratch_image: ScratchImage) -> None:
    """debugfs does not keep the quota files."""
    tool = find_tool("e2fsck", "changing files in an ext4 image with quotas", "e2fsprogs")
    outcome = scratch_image.run(tool, ["-fy", IMAGE])
    if outcome.status not in (0, 1):  # 1: something was corrected
        raise outcome.failure("e2fsck")
