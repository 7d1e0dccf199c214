"""Calls that open files and partitions, and write to them."""

import errno
import fcntl
import os
import stat
import struct
from collections.abc import Callable, Iterable, Iterator

from updater.base.block_device import CHUNK_SIZE
from updater.base.sizes import TIB
from updater.device.files import is_below, os_error
from updater.device.virtual.sandbox.abi import AT_FDCWD, signed
from updater.device.virtual.sandbox.calls.names import make_room, masked
from updater.device.virtual.sandbox.calls.status import listing
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.limits import Use
from updater.device.virtual.sandbox.open_files import WRITABLE
from updater.device.virtual.sandbox.recovery_files import BLOCK
from updater.device.virtual.sandbox.tools import TOOL_SCRIPT, tool_script
from updater.device.virtual.sandbox.view import Caller, Found

_MAX_VECTORS = 1024
_MAX_FILE_SIZE = 4 * TIB
_SECTOR = 512
_KERNELS_FCNTLS = fcntl.F_DUPFD, fcntl.F_DUPFD_CLOEXEC, fcntl.F_GETFD, fcntl.F_SETFD, fcntl.F_SETFL
_BLKROSET, _BLKROGET, _BLKGETSIZE, _BLKFLSBUF, _BLKSSZGET = 0x125D, 0x125E, 0x1260, 0x1261, 0x1268
_BLKDISCARD, _BLKSECDISCARD, _BLKZEROOUT = 0x1277, 0x127D, 0x127F
_BLKBSZGET, _BLKGETSIZE64, _FITRIM = 0x80081270, 0x80081272, 0xC0185879

_Piece = tuple[int, int]  # an address and a length


def openat(caller: Caller, folder: int, path: int, flags: int, mode: int) -> int:
    flags, name = signed(flags), caller.path(path, folder)
    if name == TOOL_SCRIPT:
        entry = PathEntry.of_text(name, tool_script(caller))
    else:
        exclusive = flags & os.O_CREAT and flags & os.O_EXCL
        found = caller.find(name, follow=not (exclusive or flags & os.O_NOFOLLOW))
        if exclusive and found.entry:
            return -errno.EEXIST
        if flags & os.O_CREAT and not found.entry:
            found = _create(caller, found, mode)
        entry = found.existing
    return caller.request.give(_open(caller, entry, flags), bool(flags & os.O_CLOEXEC))


def _create(caller: Caller, found: Found, mode: int) -> Found:
    if is_below(found.path, BLOCK):
        # A phone would make a file in memory, and flash nothing.
        caller.machine.note_no_partition(found.path)
        raise os_error(errno.ENOENT, found.path)
    volume = caller.machine.device.fstab.holding(found.path)
    if volume and not any(is_below(found.path, p) for p in caller.files.mounts if p != "/"):
        caller.machine.warn(
            f"a program wrote in {volume.mount_point} while it was not mounted, so those files "
            "went to recovery's ramdisk and are gone after the reboot; mount it first"
        )
    caller.files.create(make_room(caller, found), masked(caller, mode)).close()
    return caller.find(found.path)


def _open(caller: Caller, entry: PathEntry, flags: int) -> int:
    writing = flags & os.O_ACCMODE != os.O_RDONLY
    if entry.descriptor is not None:
        return os.dup(caller.request.descriptor(entry.descriptor))
    if entry.is_folder and not writing:
        return caller.machine.open_files.snapshot(entry, listing(caller, entry))
    if entry.is_folder or flags & os.O_DIRECTORY:
        raise os_error(errno.EISDIR if entry.is_folder else errno.ENOTDIR, entry.path)
    if entry.format in (stat.S_IFLNK, stat.S_IFSOCK):
        raise os_error(errno.ELOOP if entry.link else errno.ENXIO, entry.path)
    if writing and entry.format == stat.S_IFREG:
        entry = _writable(caller, entry, keep=not flags & os.O_TRUNC)
    return caller.machine.open_files.open(entry, flags)


def _writable(caller: Caller, entry: PathEntry, keep: bool) -> PathEntry:
    replaces_command = is_below(entry.path, "/sbin") and not keep
    if (entry.host_file and not replaces_command) or is_below(entry.path, "/proc"):
        raise os_error(errno.EROFS, entry.path)
    with caller.files.create(entry.path, entry.permissions, append=keep) as writer:
        if keep and entry.text:  # a file of the recovery, which now becomes a file of the device
            writer.write(os.fsencode(entry.text))
    return caller.find(entry.path).existing


def _write(caller: Caller, fd: int, pieces: Iterable[_Piece], at: int | None = None) -> int | None:
    descriptor = caller.request.descriptor(fd)
    status, flags = os.fstat(descriptor), fcntl.fcntl(descriptor, fcntl.F_GETFL)
    entry = caller.machine.open_files.entry_for(status)
    if entry is None or not flags & WRITABLE:
        status_fd = caller.machine.program.status_fd
        if status_fd is not None and os.path.samestat(status, os.fstat(status_fd)):
            caller.machine.budget.spend(Use.OUTPUT, sum(length for _, length in pieces))
        return None  # a pipe, /dev/null, or a file that the kernel knows to be read-only
    if entry.stored and not status.st_nlink:
        return sum(length for _, length in pieces) % 2**31  # deleted since it was opened
    if flags & os.O_APPEND:
        start = caller.machine.open_files.size(entry)
    else:
        start = os.lseek(descriptor, 0, os.SEEK_CUR) if at is None else _file_size(at)
    written = _write_pieces(caller, entry, start, pieces)
    if at is None:
        os.lseek(descriptor, start + written, os.SEEK_SET)
    return written


def _write_pieces(caller: Caller, entry: PathEntry, start: int, pieces: Iterable[_Piece]) -> int:
    written = 0
    try:
        for address, length in _in_chunks(pieces):
            data = caller.request.read(address, length)
            written += caller.machine.open_files.write(entry, start + written, data)
    except OSError:
        if not written:
            raise
    return written


def _in_chunks(pieces: Iterable[_Piece]) -> Iterator[_Piece]:
    for address, length in pieces:
        for done in range(0, length, CHUNK_SIZE):
            yield address + done, min(CHUNK_SIZE, length - done)


def writev(caller: Caller, fd: int, vectors: int, count: int) -> int | None:
    if not 0 <= signed(count) <= _MAX_VECTORS:
        return -errno.EINVAL
    table = caller.request.read(vectors, 16 * signed(count))
    return _write(caller, fd, list(struct.iter_unpack("<QQ", table)))


def ftruncate(caller: Caller, fd: int, size: int) -> int:
    descriptor, entry = caller.request.descriptor(fd), caller.entry_of(fd)
    if not (entry.stored and fcntl.fcntl(descriptor, fcntl.F_GETFL) & WRITABLE):
        return -errno.EINVAL
    if os.fstat(descriptor).st_nlink:
        caller.machine.open_files.truncate(entry, _file_size(size))
    return 0


def truncate(caller: Caller, path: int, size: int) -> int:
    entry = caller.find_at(AT_FDCWD, path).existing
    if entry.format != stat.S_IFREG:
        return -errno.EINVAL
    caller.machine.open_files.truncate(_writable(caller, entry, keep=True), _file_size(size))
    return 0


def _file_size(argument: int) -> int:
    if argument > _MAX_FILE_SIZE:
        raise os_error(errno.EFBIG, "")
    return argument


def fsync(caller: Caller, fd: int) -> int:
    caller.machine.open_files.sync(caller.entry_of(fd))
    return 0


def sync(caller: Caller) -> int:
    caller.machine.device.sync()
    caller.machine.open_files.forget_copies()
    return 0


def control(caller: Caller, fd: int, command: int) -> int | None:
    if signed(command) != fcntl.F_GETFL:
        return None if signed(command) in _KERNELS_FCNTLS else -errno.EINVAL
    flags = fcntl.fcntl(caller.request.descriptor(fd), fcntl.F_GETFL)
    return flags & ~WRITABLE | os.O_RDWR if flags & WRITABLE else flags


def ioctl(caller: Caller, fd: int, command: int, address: int) -> int:
    command, entry = command & 0xFFFFFFFF, caller.entry_of(fd)
    if command == _FITRIM and entry.is_folder:
        caller.request.write(address, bytes(16))  # from 0, and no bytes trimmed
        return 0
    if entry.partition is None:
        return -errno.ENOTTY
    partition = caller.machine.open_files.partition(entry.partition)
    answers = {
        _BLKGETSIZE64: struct.pack("<Q", partition.size),
        _BLKGETSIZE: struct.pack("<Q", partition.size // _SECTOR),
        _BLKSSZGET: struct.pack("<i", _SECTOR),
        _BLKBSZGET: struct.pack("<i", 8 * _SECTOR),
        _BLKROGET: struct.pack("<i", 0),
    }
    if command in answers:
        caller.request.write(address, answers[command])
    elif command in (_BLKDISCARD, _BLKSECDISCARD, _BLKZEROOUT):
        partition.zero(*struct.unpack("<QQ", caller.request.read(address, 16)))
        caller.machine.open_files.forget_copies()
    elif command not in (_BLKROSET, _BLKFLSBUF):
        return -errno.ENOTTY
    return 0


HANDLERS: dict[str, Callable[..., int | None]] = {
    "openat": openat,
    "open": lambda c, path, flags, mode: openat(c, AT_FDCWD, path, flags, mode),
    "creat": lambda c, path, mode: openat(
        c, AT_FDCWD, path, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, mode
    ),
    "write": lambda c, fd, data, length: _write(c, fd, [(data, length)]),
    "pwrite64": lambda c, fd, data, length, offset: _write(c, fd, [(data, length)], offset),
    "writev": writev,
    "ftruncate": ftruncate,
    "truncate": truncate,
    "fsync": fsync,
    "fdatasync": fsync,
    "sync": sync,
    "fcntl": control,
    "ioctl": ioctl,
}
