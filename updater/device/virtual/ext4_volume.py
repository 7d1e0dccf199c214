"""An ext4 image as a volume that can be changed.

Changes gather in the tree. `sync` has debugfs make them in a copy of the image, reads the copy
back to see that it holds what the tree does, and only then writes the changed blocks.
"""

import contextlib
import errno
import os
import stat
from collections import Counter
from typing import BinaryIO

from edify.text import printable, to_bytes
from updater.base import host_io
from updater.base.block_device import BlockDevice
from updater.base.sizes import MIB, round_up
from updater.device.files import FileType, FileWriter, os_error
from updater.device.virtual.ext4_plan import Plan
from updater.device.virtual.image_tree import ImageTree, Stored
from updater.device.virtual.store import Store
from updater.device.virtual.volume import Node
from updater.images.ext4.debugfs import find_debugfs
from updater.images.ext4.reader import Ext4Reader
from updater.images.host_tools import IMAGE, ScratchImage, find_tool
from updater.images.reader import Inode

_LONGEST_LINK_IN_INODE = 59
_LOST_AND_FOUND = "lost+found"


class Ext4Volume(ImageTree):
    reader: Ext4Reader

    def __init__(self, partition: BlockDevice, store: Store, folder: str) -> None:
        super().__init__(Ext4Reader(partition), store, folder)
        self._partition = partition
        self.read_only_because = self.reader.superblock.read_only_because
        self._rewritten: set[Node] = set()
        self._lost_names: Counter[Node] = Counter()
        self._is_changed = False
        self._take_stock()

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
        self._free_inodes -= 1
        self._charge(node, space)
        return node

    def writer(self, node: Node, path: str, *, append: bool) -> FileWriter:
        writer = super().writer(node, path, append=append)
        self._fetched.add(node)
        return writer

    def resize(self, node: Node, size: int, path: str) -> None:
        self._before_change()
        space = round_up(size, self.reader.superblock.cluster_size)
        growth = space - self._space_of(node)
        if growth > 0 and self.used + growth > self.capacity:
            raise os_error(errno.ENOSPC, path)
        if (
            node not in self._rewritten
            and node in self.stored
            and self.stored[node].inode.links > 1
        ):
            self._read_every_folder()  # the new inode must get all the old one's names
        self._rewritten.add(node)
        self._charge(node, space)
        node.size = size

    def sync(self) -> None:
        if not self._is_changed:
            return
        self._require_same_image()
        if self.reader.superblock.has_quota and _LOST_AND_FOUND not in self.children(self.root):
            self.add(self.root, _LOST_AND_FOUND, FileType.DIRECTORY, 0o700)  # as e2fsck would
        plan = Plan(self, self.reader, self._rewritten)
        if not plan.is_empty:
            scratch_image = ScratchImage(
                self._partition, self.capacity, self.store.path(self.folder)
            )
            with contextlib.closing(scratch_image):
                plan.carry_out(scratch_image)
                if self.reader.superblock.has_quota:
                    _recount_quota(scratch_image)
                stored = self._read_back(plan, Ext4Reader(scratch_image))
                scratch_image.write_back(self._partition)
            self.reader = Ext4Reader(self._partition)
            self.stored = stored
            self._by_inode = {each.inode.number: node for node, each in stored.items()}
        self._rewritten.clear()
        self._lost_names.clear()
        self._is_changed = False
        self._take_stock()

    def _take_stock(self) -> None:
        self._usage = self.reader.superblock.usage()
        self.used = self.capacity - self._usage.free_bytes
        self._free_inodes = self._usage.free_inodes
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
            self._is_changed = True

    def _release(self, node: Node) -> None:
        self._lost_names[node] += 1
        shared = node in self.stored and node.type is not FileType.DIRECTORY
        if shared and self._lost_names[node] < self.stored[node].inode.links:
            self._read_every_folder()  # a plan frees an inode for which it finds no name
            return
        self._charge(node, 0)
        self._free_inodes += 1
        self._fetched.discard(node)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self.store.path(self.name_of(node)))

    def _read_every_folder(self) -> None:
        folders = [self.root]
        for folder in folders:
            children = self.children(folder).values()
            folders += (node for node in children if node.type is FileType.DIRECTORY)

    def _require_same_image(self) -> None:
        with contextlib.suppress(OSError):
            now = Ext4Reader(self._partition).superblock
            if (now.uuid, now.usage()) == (self.reader.superblock.uuid, self._usage):
                return
        raise OSError(
            errno.EIO,
            f"partition {self._partition.name} was overwritten while it was mounted, so the "
            "changes to its files are lost; unmount a partition before writing an image to it",
        )

    def _read_back(self, plan: Plan, result: Ext4Reader) -> dict[Node, Stored]:
        """What the image now holds for each node. Raises unless that is what was meant."""
        stored = {self.root: self._checked(plan, result, self.root, result.root, "/")}
        listings: dict[Node, dict[str, int]] = {}
        for folder, name, node, path, _ in plan.entries:
            if folder not in listings:
                listings[folder] = result.entries(stored[folder].inode)
            number = listings[folder].get(name)
            if number and node not in stored:
                stored[node] = self._checked(plan, result, node, number, path)
            if not number or stored[node].inode.number != number:
                raise _mismatch(path)
        return stored

    def _checked(
        self, plan: Plan, result: Ext4Reader, node: Node, number: int, path: str
    ) -> Stored:
        inode = result.inode(number)
        stored = Stored(inode, result.xattrs(inode))
        found = stat.S_IMODE(inode.mode), inode.uid, inode.gid, result.link(inode), stored.xattrs
        sound = found == (
            node.mode,
            node.uid % 2**32,
            node.gid % 2**32,
            node.link,
            plan.xattrs(node),
        )
        unread = node in plan.kept and self.stored[node].entries is None
        if node.type is FileType.DIRECTORY and not unread:
            stored.entries = dict(node.children)
            sound = sound and result.entries(inode).keys() == node.children.keys()
        elif node.type is FileType.FILE and node not in plan.kept:
            with open(self.content_path(node), "rb") as meant:
                sound = sound and inode.size == node.size and _holds(result, inode, meant)
        if not sound:
            raise _mismatch(path)
        return stored


def _holds(result: Ext4Reader, inode: Inode, meant: BinaryIO) -> bool:
    for offset, data in result.content(inode):
        if not _is_hole_up_to(meant, offset) or meant.read(len(data)) != data:
            return False
    return _is_hole_up_to(meant, inode.size)


def _is_hole_up_to(meant: BinaryIO, end: int) -> bool:
    starts = range(meant.tell(), end, MIB)
    return all(host_io.is_zeros(meant.read(min(MIB, end - start))) for start in starts)


def _recount_quota(scratch_image: ScratchImage) -> None:
    """debugfs does not keep the quota files."""
    tool = find_tool("e2fsck", "changing files in an ext4 image with quotas", "e2fsprogs")
    outcome = scratch_image.run(tool, ["-fy", IMAGE])
    if outcome.status not in (0, 1):  # 1: something was corrected
        raise outcome.failure("e2fsck")


def _mismatch(path: str) -> OSError:
    return OSError(
        errno.EIO,
        f"debugfs did not store {printable(path)} as asked, so the image is left as it was; "
        "check the image with e2fsck, and that e2fsprogs is 1.46 or later",
    )
