"""File operations of the host that `os` lacks or leaves half done, with portable fallbacks."""

import errno
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from updater.base.sizes import MIB

_PUNCH_HOLE_KEEPING_SIZE = 0x02 | 0x01
_SYNC_FILE_RANGE_WRITE = 0x02
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_ZEROS = bytes(MIB)


def read_at(descriptor: int, offset: int, length: int) -> bytes:
    """Reads exactly `length` bytes, with zeros past the end of the file."""
    data = os.pread(descriptor, length, offset)
    while len(data) < length:
        more = os.pread(descriptor, length - len(data), offset + len(data))
        data += more or bytes(length - len(data))
    return data


def write_at(descriptor: int, offset: int, data: bytes | bytearray | memoryview) -> None:
    written = os.pwrite(descriptor, data, offset)
    while written < len(data):
        written += os.pwrite(descriptor, memoryview(data)[written:], offset + written)


def read_chunks(stream: BinaryIO) -> Iterator[bytes]:
    return iter(functools.partial(stream.read, MIB), b"")


def is_zeros(chunk: bytes | bytearray | memoryview) -> bool:
    """Tells whether a chunk of up to 1 MiB is all zeros."""
    return _ZEROS.startswith(chunk)


def write_sparsely(output: BinaryIO, chunks: Iterable[bytes]) -> None:
    """Fills a new file, leaving holes for chunks of zeros."""
    for chunk in chunks:
        if is_zeros(chunk):
            output.seek(len(chunk), os.SEEK_CUR)
        else:
            output.write(chunk)
    output.truncate()


def data_ranges(descriptor: int, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Yields (start, end) of each part that is not a hole. Moves the file's position."""
    while start < end:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
            stop = min(os.lseek(descriptor, start, os.SEEK_HOLE), end)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            stop = end
        if start < stop:
            yield start, stop
        start = max(start, stop)


def punch_hole(descriptor: int, offset: int, length: int) -> None:
    """Makes a range read as zeros, giving its space back where the host can."""
    fallocate = _libc_function("fallocate64", "c_int c_int c_int64 c_int64")
    if fallocate and fallocate(descriptor, _PUNCH_HOLE_KEEPING_SIZE, offset, length) == 0:
        return
    for start, end in data_ranges(descriptor, offset, offset + length):
        for position in range(start, end, MIB):
            write_at(descriptor, position, memoryview(_ZEROS)[: min(MIB, end - position)])


def start_writing_back(descriptor: int) -> None:
    """Lets the disk start on the writes without waiting, so that the next sync is short."""
    if sync_range := _libc_function("sync_file_range", "c_int c_int64 c_int64 c_uint"):
        sync_range(descriptor, 0, 0, _SYNC_FILE_RANGE_WRITE)


def sync_path(path: str | Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_file_system(path: str | Path) -> None:
    syncfs = _libc_function("syncfs", "c_int")
    if syncfs is None:
        os.sync()
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if syncfs(descriptor) != 0:
            raise OSError(errno.EIO, "syncing the file system failed", os.fspath(path))
    finally:
        os.close(descriptor)


def reuse_buffers() -> None:
    """Has glibc keep the chunks that this process frees. A command calls it before it streams.

    By default they go back to the kernel, which must clear and map each page again for the next.
    """
    if mallopt := _libc_function("mallopt", "c_int c_int"):
        mallopt(_M_MMAP_THRESHOLD, 8 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 32 * MIB)


@functools.cache
def _libc_function(name: str, argument_types: str) -> Callable[..., int] | None:
    import ctypes

    function = getattr(ctypes.CDLL(None), name, None)
    if function:
        function.argtypes = [getattr(ctypes, kind) for kind in argument_types.split()]
    return function
