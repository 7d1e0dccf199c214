"""Calls that write to open files and partitions."""

import errno
import fcntl
import itertools
import os
import stat
import struct
from collections.abc import Callable, Iterable

from updater.base.block_device import CHUNK_SIZE
from updater.base.sizes import MIB, TIB
from updater.device.files import os_error
from updater.device.virtual.sandbox.abi import AT_FDCWD, signed
from updater.device.virtual.sandbox.calls.opening import writable
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.limits import Use
from updater.device.virtual.sandbox.notices import LONGEST_MESSAGE
from updater.device.virtual.sandbox.open_files import flags_as_opened, is_unnamed, is_writable
from updater.device.virtual.sandbox.view import Caller

_MAX_VECTORS = 1024
_MAX_FILE_SIZE = 4 * TIB
_MOST_SENT_AT_ONCE = 16 * MIB
_STDERR = 2
_KEEP_SIZE = 1
_KERNELS_FCNTLS = fcntl.F_DUPFD, fcntl.F_DUPFD_CLOEXEC, fcntl.F_GETFD, fcntl.F_SETFD, fcntl.F_SETFL
_LOCKS = fcntl.F_SETLK, fcntl.F_SETLKW

_Piece = tuple[int, int]  # an address and a length


def _write(caller: Caller, fd: int, pieces: list[_Piece], at: int | None = None) -> int | None:
    descriptor = caller.request.descriptor(fd)
    status = os.fstat(descriptor)
    if signed(fd) == _STDERR:
        _inspect_stderr(caller, pieces, is_silenced=stat.S_ISCHR(status.st_mode))
    entry = caller.machine.open_files.entry_for(status)
    if entry and is_writable(descriptor):
        chunks = (
            caller.request.read(address + done, min(CHUNK_SIZE, length - done))
            for address, length in pieces
            for done in range(0, length, CHUNK_SIZE)
        )
        return _write_chunks(caller, entry, descriptor, chunks, at)
    if entry and entry.loop is not None:
        caller.machine.notices.unsupported(entry.path, "writing to a loop device itself")
    if _is_status_pipe(caller, status):
        caller.machine.budget.spend(Use.OUTPUT, sum(length for _, length in pieces))
    return None  # a pipe, /dev/null, or a file that the kernel knows to be read-only


def _inspect_stderr(caller: Caller, pieces: list[_Piece], is_silenced: bool) -> None:
    if sum(length for _, length in pieces) <= 8 * LONGEST_MESSAGE:  # more is no message
        data = b"".join(caller.request.read(*piece) for piece in pieces if piece[1])
        notices = caller.machine.notices
        notices.complained(caller.request.pid, data, lambda: caller.process, is_silenced)


def _is_status_pipe(caller: Caller, status: os.stat_result) -> bool:
    pipe = caller.machine.program.status_fd
    return pipe is not None and os.path.samestat(status, os.fstat(pipe))


def _write_chunks(
    caller: Caller, entry: PathEntry, descriptor: int, chunks: Iterable[bytes], at: int | None
) -> int:
    if flags_as_opened(descriptor) & os.O_APPEND:
        start = os.fstat(descriptor).st_size
    else:
        start = _file_size(os.lseek(descriptor, 0, os.SEEK_CUR) if at is None else at)
    written = 0
    try:
        for data in chunks:
            fitted = caller.machine.open_files.write_open(entry, descriptor, start + written, data)
            caller.machine.shared_maps.written(entry, start + written, data)
            written += fitted
    except OSError:
        if not written:
            raise
    if at is None:
        os.lseek(descriptor, start + written, os.SEEK_SET)
    return written


def _vectors(caller: Caller, address: int, count: int) -> list[_Piece]:
    if not 0 <= signed(count) <= _MAX_VECTORS:
        raise os_error(errno.EINVAL, "")
    return list(struct.iter_unpack("<QQ", caller.request.read(address, 16 * signed(count))))


def sendfile(caller: Caller, fd: int, source_fd: int, offset_at: int, count: int) -> int | None:
    request = caller.request
    descriptor, source = request.descriptor(fd), request.descriptor(source_fd)
    status = os.fstat(descriptor)
    entry = caller.machine.open_files.entry_for(status)
    if not (entry and is_writable(descriptor)):
        # The caller then uses write, where the status pipe's bytes are counted.
        return -errno.EINVAL if _is_status_pipe(caller, status) else None
    if stat.S_ISFIFO(os.fstat(source).st_mode):
        return -errno.EINVAL
    start = _file_size(
        request.pointer(offset_at) if offset_at else os.lseek(source, 0, os.SEEK_CUR)
    )
    end = start + min(count, _MOST_SENT_AT_ONCE)
    chunks = (os.pread(source, min(MIB, end - at), at) for at in range(start, end, MIB))
    written = _write_chunks(caller, entry, descriptor, itertools.takewhile(len, chunks), None)
    if offset_at:
        request.write(offset_at, struct.pack("<Q", start + written))
    else:
        os.lseek(source, start + written, os.SEEK_SET)
    return written


def ftruncate(caller: Caller, fd: int, size: int) -> int:
    descriptor, entry = caller.request.descriptor(fd), caller.entry_of(fd)
    if entry.format != stat.S_IFREG or not is_writable(descriptor):
        return -errno.EINVAL
    caller.machine.shared_maps.flush(entry)
    if is_unnamed(entry, descriptor):
        os.truncate(f"/dev/fd/{descriptor}", _file_size(size))
    else:
        caller.machine.open_files.truncate(entry, _file_size(size))
    return 0


def truncate(caller: Caller, path: int, size: int) -> int:
    entry = caller.find_at(AT_FDCWD, path).existing
    if entry.format != stat.S_IFREG:
        return -errno.EINVAL
    caller.machine.shared_maps.flush(entry)
    caller.machine.open_files.truncate(writable(caller, entry, keep=True), _file_size(size))
    return 0


def fallocate(caller: Caller, fd: int, mode: int, offset: int, length: int) -> int:
    if signed(mode) not in (0, _KEEP_SIZE):
        return -errno.EOPNOTSUPP
    grows = not signed(mode) and offset + length > os.fstat(caller.request.descriptor(fd)).st_size
    return ftruncate(caller, fd, offset + length) if grows else 0


def _file_size(argument: int) -> int:
    if argument > _MAX_FILE_SIZE:
        raise os_error(errno.EFBIG, "")
    return argument


def fsync(caller: Caller, fd: int) -> int:
    entry = caller.entry_of(fd)
    caller.machine.shared_maps.flush(entry)
    caller.machine.open_files.sync(entry)
    return 0


def sync(caller: Caller) -> int:
    caller.machine.shared_maps.flush()
    caller.machine.open_files.end_writing()
    caller.machine.device.sync()
    caller.machine.open_files.forget_copies()
    return 0


def control(caller: Caller, fd: int, command: int) -> int | None:
    if signed(command) in _LOCKS:
        return 0  # nothing else runs in a recovery
    if signed(command) != fcntl.F_GETFL:
        return None if signed(command) in _KERNELS_FCNTLS else -errno.EINVAL
    return flags_as_opened(caller.request.descriptor(fd))


HANDLERS: dict[str, Callable[..., int | None]] = {
    "write": lambda c, fd, data, length: _write(c, fd, [(data, length)]),
    "pwrite64": lambda c, fd, data, length, offset: _write(c, fd, [(data, length)], offset),
    "writev": lambda c, fd, table, count: _write(c, fd, _vectors(c, table, count)),
    "pwritev": lambda c, fd, table, count, offset: _write(c, fd, _vectors(c, table, count), offset),
    "sendfile": sendfile,
    "ftruncate": ftruncate,
    "truncate": truncate,
    "fallocate": fallocate,
    "fsync": fsync,
    "fdatasync": fsync,
    "sync_file_range": lambda _: 0,  # it promises nothing after a power cut
    "sync": sync,
    "syncfs": sync,
    "fcntl": control,
}
