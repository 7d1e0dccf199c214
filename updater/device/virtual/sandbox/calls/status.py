"""Calls that ask about files and list folders."""

import errno
import os
import stat
import struct
from collections.abc import Callable

from edify.text import to_bytes
from updater.base.sizes import MIB, round_up
from updater.device.virtual.namespace import MAX_NAME
from updater.device.virtual.sandbox.abi import (
    AT_EMPTY_PATH,
    AT_FDCWD,
    AT_SYMLINK_NOFOLLOW,
    signed,
)
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.mounting import SELINUX
from updater.device.virtual.sandbox.view import Caller
from updater.device.virtual.volume import BLOCK_SIZE

_DIRENT = struct.Struct("<QqHB")  # inode, where the next one is, length, type; then the name
_STATFS = struct.Struct("<7q8x2q40x")
_EXT4_MAGIC, _SELINUX_MAGIC = 0xEF53, 0xF97CFF8C


def listing(caller: Caller, folder: PathEntry) -> bytes:
    """Returns a folder as getdents64 gives it. An open folder is a snapshot of this."""
    records = bytearray()
    entries = [(name, caller.entry_in(folder, name)) for name in caller.names(folder)]
    for name, entry in [(".", folder), ("..", folder), *entries]:
        if entry:
            length = round_up(_DIRENT.size + len(to_bytes(name)) + 1, 8)
            head = entry.identity[1], len(records) + length, length, entry.format >> 12
            records += (_DIRENT.pack(*head) + to_bytes(name)).ljust(length, b"\0")
    return bytes(records)


def getdents64(caller: Caller, fd: int, buffer: int, room: int) -> int:
    if not caller.entry_of(fd).is_folder:
        return -errno.ENOTDIR
    descriptor = caller.request.descriptor(fd)
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    records, end = os.pread(descriptor, min(room, MIB), position), 0
    while end + _DIRENT.size <= len(records):
        length = _DIRENT.unpack_from(records, end)[2]
        if not 0 < length <= len(records) - end:
            break
        end += length
    if records and not end:
        return -errno.EINVAL
    caller.request.write(buffer, records[:end])
    os.lseek(descriptor, position + end, os.SEEK_SET)
    return end


def newfstatat(caller: Caller, folder: int, path: int, buffer: int, flags: int) -> int:
    if flags & AT_EMPTY_PATH and not caller.request.text(path):
        return fstat(caller, folder, buffer)
    found = caller.find_at(folder, path, follow=not flags & AT_SYMLINK_NOFOLLOW)
    return _describe(caller, found.existing, buffer)


def fstat(caller: Caller, fd: int, buffer: int) -> int:
    entry, status = caller.entry_of(fd), os.fstat(caller.request.descriptor(fd))
    return _describe(caller, entry, buffer, None if status.st_nlink else status.st_size)


def faccessat(caller: Caller, folder: int, path: int, mode: int) -> int:
    entry = caller.find_at(folder, path).existing
    if mode & os.X_OK and not (entry.is_folder or entry.mode & 0o111):
        return -errno.EACCES
    if mode & os.W_OK and entry.stored:
        mount = caller.files.existing(entry.path, follow=False)[0].mount
        return -errno.EROFS if mount.read_only or mount.volume.read_only_because else 0
    return 0


def readlinkat(caller: Caller, folder: int, path: int, buffer: int, room: int) -> int:
    link = caller.find_at(folder, path, follow=False).existing.link
    if link is None or signed(room) <= 0:
        return -errno.EINVAL
    target = to_bytes(link)[: signed(room)]
    caller.request.write(buffer, target)
    return len(target)


def _describe_volume(caller: Caller, entry: PathEntry, buffer: int) -> int:
    volume = entry.stored[0] if entry.stored else caller.files.mounts["/"].volume
    blocks = volume.capacity // BLOCK_SIZE
    free = max(volume.capacity - volume.used, 0) // BLOCK_SIZE
    magic = _SELINUX_MAGIC if entry.path == SELINUX else _EXT4_MAGIC
    counts = blocks, free, free, blocks, free  # of blocks, then of inodes
    caller.request.write(buffer, _STATFS.pack(magic, BLOCK_SIZE, *counts, MAX_NAME, BLOCK_SIZE))
    return 0


def _describe(caller: Caller, entry: PathEntry, buffer: int, size: int | None = None) -> int:
    machine = caller.machine
    if entry.format not in (stat.S_IFREG, stat.S_IFLNK):
        size = 0
    elif size is None:
        size = machine.open_files.size(entry)
    status = machine.host.abi.pack_stat(entry.identity, entry.mode, entry.owner, entry.rdev, size)
    caller.request.write(buffer, status)
    return 0


HANDLERS: dict[str, Callable[..., int | None]] = {
    "getdents64": getdents64,
    "newfstatat": newfstatat,
    "stat": lambda c, path, buffer: newfstatat(c, AT_FDCWD, path, buffer, 0),
    "lstat": lambda c, path, buffer: newfstatat(c, AT_FDCWD, path, buffer, AT_SYMLINK_NOFOLLOW),
    "fstat": fstat,
    "faccessat": faccessat,
    "access": lambda c, path, mode: faccessat(c, AT_FDCWD, path, mode),
    "readlinkat": readlinkat,
    "readlink": lambda c, path, buffer, room: readlinkat(c, AT_FDCWD, path, buffer, room),
    "statfs": lambda c, path, buffer: _describe_volume(
        c, c.find_at(AT_FDCWD, path).existing, buffer
    ),
    "fstatfs": lambda c, fd, buffer: _describe_volume(c, c.entry_of(fd), buffer),
}
