"""Seeing that an ext4 image holds what a plan meant it to, as debugfs does not always say."""

import errno
import stat
from typing import BinaryIO

from edify.text import printable
from updater.base import host_io
from updater.base.sizes import MIB
from updater.device.files import FileType
from updater.device.virtual.ext4_plan import Ext4Plan
from updater.device.virtual.image_tree import ImageTree, Stored
from updater.device.virtual.node import Node
from updater.images.ext4.reader import Ext4Reader
from updater.images.reader import Inode


def read_back(tree: ImageTree, plan: Ext4Plan, result: Ext4Reader) -> dict[Node, Stored]:
    """Returns what the image now holds for each node. Raises unless that is what was meant."""
    stored = {tree.root: _checked(tree, plan, result, tree.root, result.root, "/")}
    listings: dict[Node, dict[str, int]] = {}
    for folder, name, node, path, _ in plan.entries:
        if folder not in listings:
            listings[folder] = result.entries(stored[folder].inode)
        number = listings[folder].get(name)
        if number and node not in stored:
            stored[node] = _checked(tree, plan, result, node, number, path)
        if not number or stored[node].inode.number != number:
            raise _mismatch(path)
    return stored


def _checked(
    tree: ImageTree, plan: Ext4Plan, result: Ext4Reader, node: Node, number: int, path: str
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
    unread = node in plan.kept and tree.stored[node].entries is None
    if node.type is FileType.DIRECTORY and not unread:
        stored.entries = dict(node.children)
        sound = sound and result.entries(inode).keys() == node.children.keys()
    elif node.type is FileType.FILE and node not in plan.kept:
        with open(tree.content_path(node), "rb") as meant:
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


def _mismatch(path: str) -> OSError:
    return OSError(
        errno.EIO,
        f"debugfs did not store {printable(path)} as asked, so the image is left as it was; "
        "check the image with e2fsck, and that e2fsprogs is 1.46 or later",
    )
