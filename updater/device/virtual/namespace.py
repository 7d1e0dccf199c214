"""The files of a virtual device: volumes joined at mount points, with Linux's rules for paths.

Paths are walked through the volumes' trees, so `..` and symlinks cannot leave the device.
"""

import errno
import os
import stat
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from updater.device.files import (
    Attributes,
    FileInfo,
    FileSystem,
    FileType,
    FileWriter,
    is_below,
    os_error,
)
from updater.device.virtual.node import NOT_NAMES, Node
from updater.device.virtual.volume import Volume

MAX_SYMLINKS = 40
MAX_NAME = 255
MAX_PATH = 4095


@dataclass(frozen=True)
class Mount:
    source: str
    volume: Volume
    read_only: bool = False
    subfolder: Node | None = None  # what a bind mount shows in place of the root


class Place(NamedTuple):
    """Says where a path leads. `node` is None if its last name does not exist."""

    path: str
    mount: Mount
    folder: Node | None  # None at the root of a volume
    name: str
    node: Node | None


class Namespace(FileSystem):
    def __init__(self, root: Volume) -> None:
        self.mounts = {"/": Mount("rootfs", root)}
        # These spare most walks. They hold until the mounts change, or a folder moves or goes.
        self._folders_walked: dict[str, Place] = {}
        self._mounts_walked: dict[str, Mount] = {}

    def info(self, path: str, *, follow: bool = False) -> FileInfo:
        return self.existing(path, follow)[1].info()

    def names(self, path: str) -> list[str]:
        place, node = self._directory(path)
        return sorted(place.mount.volume.children(node))

    def resolve(self, path: str) -> str:
        return self._walk(path, follow=True, strict=False).path

    def open(self, path: str) -> BinaryIO:
        place, node = self.existing(path, follow=True)
        _require_file(node, path)
        return open(place.mount.volume.content_path(node), "rb")

    def create(self, path: str, mode: int = 0o644, *, append: bool = False) -> FileWriter:
        place = self._walk(path, follow=True)
        if path.endswith("/"):
            raise os_error(errno.EISDIR, path)
        node = place.node or self._add(place, path, FileType.FILE, mode)
        _require_file(node, path)
        return _changeable(place, path).writer(node, path, append=append)

    def make_directory(self, path: str, mode: int = 0o755) -> None:
        self._add(self._walk(path.rstrip("/") or path, False), path, FileType.DIRECTORY, mode)

    def symlink(self, target: str, path: str) -> None:
        _check_path(target)
        self._add(self._walk(path, follow=False), path, FileType.SYMLINK, 0o777, target)

    def remove(self, path: str) -> None:
        place, node = self.existing(path, follow=False)
        if node.type is FileType.DIRECTORY:
            raise os_error(errno.EISDIR, path)
        _changeable(place, path).remove(self._detachable(place, path), place.name)

    def remove_directory(self, path: str) -> None:
        place, node = self.existing(path, follow=False)
        folder = self._detachable(place, path)
        _require_empty_directory(place.mount.volume, node, path)
        _changeable(place, path).remove(folder, place.name)

    def rename(self, source: str, target: str) -> None:
        old, node = self.existing(source, follow=False)
        new = self._walk(target, follow=False)
        old_folder, new_folder = self._detachable(old, source), self._detachable(new, target)
        if old.mount is not new.mount:
            raise os_error(errno.EXDEV, target)
        if new.node is node:
            return
        if is_below(new.path, old.path):
            raise os_error(errno.EINVAL, target)
        if new.node and node.type is FileType.DIRECTORY:
            _require_empty_directory(new.mount.volume, new.node, target)
        elif new.node and new.node.type is FileType.DIRECTORY:
            raise os_error(errno.EISDIR, target)
        _changeable(old, source).move(old_folder, old.name, new_folder, new.name)

    def set_attributes(self, path: str, attributes: Attributes) -> None:
        place, node = self.existing(path, follow=False)
        volume = _changeable(place, path)
        before = node.uid, node.gid, node.mode, node.capabilities, node.label
        _apply(attributes, node)
        if before != (node.uid, node.gid, node.mode, node.capabilities, node.label):
            try:
                volume.attributes_changed(node)
            except OSError:  # or a second try would find nothing to change
                node.uid, node.gid, node.mode, node.capabilities, node.label = before
                raise

    def free_space(self, path: str) -> int:
        volume = self.existing(path, follow=True)[0].mount.volume
        return max(volume.capacity - volume.used, 0)

    def sync_directory(self, path: str) -> None:
        place, node = self._directory(path)
        place.mount.volume.sync_node(node)

    def sync_volume(self, path: str) -> None:
        self.existing(path, follow=True)[0].mount.volume.sync()

    def existing(self, path: str, follow: bool) -> tuple[Place, Node]:
        place = self._walk(path, follow)
        if place.node is None:
            raise os_error(errno.ENOENT, path)
        return place, place.node

    def _directory(self, path: str) -> tuple[Place, Node]:
        place, node = self.existing(path, follow=True)
        if node.type is not FileType.DIRECTORY:
            raise os_error(errno.ENOTDIR, path)
        return place, node

    def _add(
        self, place: Place, path: str, type: FileType, mode: int, link: str | None = None
    ) -> Node:
        if place.node or place.folder is None:
            raise os_error(errno.EEXIST, path)
        if len(os.fsencode(place.name)) > MAX_NAME or len(place.path) > MAX_PATH:
            raise os_error(errno.ENAMETOOLONG, path)
        return _changeable(place, path).add(place.folder, place.name, type, mode & 0o7777, link)

    def _detachable(self, place: Place, path: str) -> Node:
        """Returns the folder that holds a name, unless a mount pins the name."""
        pinned = any(is_below(mount_point, place.path) for mount_point in self.mounts)
        if place.folder is None or pinned:
            raise os_error(errno.EBUSY, path)
        if place.node and place.node.type is FileType.DIRECTORY:
            self._folders_walked.clear()
        return place.folder

    def _walk(self, path: str, follow: bool, strict: bool = True) -> Place:
        """Unless `strict`, goes on below names that are missing."""
        _check_path(path)
        if (place := self._shortcut(path)) and not (follow and place.node and place.node.link):
            return place
        root = self.mounts["/"]
        trail = [Place("/", root, None, "", root.volume.root)]
        pending = path.split("/")[::-1]
        symlinks = 0
        while pending:
            name, here = pending.pop(), trail[-1]
            if strict:
                _require_passable(here.node, path, only_slashes_left=not (name or any(pending)))
            if name in NOT_NAMES:
                if name == ".." and len(trail) > 1:
                    trail.pop()
                continue
            place = self._step(here, name)
            if not (place.node and place.node.link and (follow or pending)):
                trail.append(place)
                continue
            symlinks += 1
            if symlinks > MAX_SYMLINKS:
                raise os_error(errno.ELOOP, path)
            if place.node.link.startswith("/"):
                del trail[1:]
            pending += place.node.link.split("/")[::-1]
        return trail[-1]

    def _shortcut(self, path: str) -> Place | None:
        """Resolves a normalised path through real folders, from the last one walked before."""
        if self._mounts_walked != self.mounts:
            self._mounts_walked, self._folders_walked = dict(self.mounts), {}
        names: list[str] = []
        while not names or path not in self._folders_walked:
            path, _, name = path.rpartition("/")
            if not path or name in NOT_NAMES:
                return None
            names.append(name)
        place = self._folders_walked[path]
        for name in reversed(names):
            if not place.node or place.node.type is not FileType.DIRECTORY:
                return None
            place = self._step(place, name)
        return place

    def _step(self, here: Place, name: str) -> Place:
        path = f"{here.path}/{name}" if here.name else f"/{name}"
        if mount := self.mounts.get(path):
            return Place(path, mount, None, name, mount.subfolder or mount.volume.root)
        node = None
        if here.node and here.node.type is FileType.DIRECTORY:
            self._folders_walked[here.path] = here
            node = here.mount.volume.children(here.node).get(name)
        return Place(path, here.mount, here.node, name, node)


def _check_path(path: str) -> None:
    if not path:
        raise os_error(errno.ENOENT, path)
    if "\0" in path:
        raise os_error(errno.EINVAL, path)
    if len(path) > MAX_PATH:
        raise os_error(errno.ENAMETOOLONG, path[:200])


def _require_passable(node: Node | None, path: str, only_slashes_left: bool) -> None:
    if node is None:
        if not only_slashes_left:
            raise os_error(errno.ENOENT, path)
    elif node.type is not FileType.DIRECTORY:
        raise os_error(errno.ENOTDIR, path)


def _require_file(node: Node, path: str) -> None:
    if node.type is not FileType.FILE:
        raise os_error(errno.EISDIR if node.type is FileType.DIRECTORY else errno.ENXIO, path)


def _require_empty_directory(volume: Volume, node: Node, path: str) -> None:
    if node.type is not FileType.DIRECTORY:
        raise os_error(errno.ENOTDIR, path)
    if volume.children(node):
        raise os_error(errno.ENOTEMPTY, path)


def _changeable(place: Place, path: str) -> Volume:
    volume = place.mount.volume
    if place.mount.read_only or volume.read_only_because:
        reason = volume.read_only_because or "mounted with the option ro"
        raise OSError(errno.EROFS, f"{os.strerror(errno.EROFS)} ({reason})", path)
    return volume


def _apply(attributes: Attributes, node: Node) -> None:
    if attributes.uid is not None or attributes.gid is not None:
        node.uid = node.uid if attributes.uid is None else attributes.uid
        node.gid = node.gid if attributes.gid is None else attributes.gid
        if node.type is FileType.FILE:  # as chown does
            node.mode &= ~(stat.S_ISUID | (stat.S_ISGID if node.mode & stat.S_IXGRP else 0))
            node.capabilities = 0
    if attributes.mode is not None and node.type is not FileType.SYMLINK:
        node.mode = attributes.mode & 0o7777
    if attributes.capabilities is not None and node.type is FileType.FILE:
        node.capabilities = attributes.capabilities
    if attributes.label is not None:
        node.label = attributes.label
