"""Where a package's bytes come from: an open file, memory, or a part of another source.

Every read names its offset, so threads and processes share one open file with no seek between
them, and the bytes verified are the bytes installed.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from keys.source import ReadableAt
from updater.errors import PackageError
from updater.sizes import MIB

__all__ = ["BytesSource", "FileSource", "ReadableAt", "Window", "read_chunks", "read_exactly"]

CHUNK_SIZE = MIB


class FileSource:
    """An open file or block device. The descriptor stays the caller's to close."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        try:
            position = os.lseek(fd, 0, os.SEEK_CUR)
        except OSError as error:
            raise PackageError(
                f"a package cannot be read from a pipe ({error.strerror}): save it to a file first"
            ) from error
        self.size = os.lseek(fd, 0, os.SEEK_END)  # fstat gives 0 for a block device
        os.lseek(fd, position, os.SEEK_SET)

    @classmethod
    @contextmanager
    def open(cls, path: str | os.PathLike[str]) -> Iterator["FileSource"]:
        # O_NONBLOCK: a named pipe is refused rather than waited for.
        with open(path, "rb", 0, opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
            yield cls(file.fileno())

    def fileno(self) -> int:
        return self._fd

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        data = b""
        while len(data) < length:
            more = os.pread(self._fd, length - len(data), offset + len(data))
            if not more:
                break
            data += more
        return data


class BytesSource:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.size = len(data)

    def read(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]


class Window:
    """`size` bytes of another source, from `offset` on."""

    def __init__(self, source: ReadableAt, offset: int, size: int) -> None:
        self.source = source
        self.offset = offset
        self.size = size

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        return self.source.read(self.offset + offset, length) if length > 0 else b""


def read_exactly(source: ReadableAt, offset: int, length: int) -> bytes:
    data = source.read(offset, length)
    if len(data) != length:
        raise PackageError(
            f"the package is truncated: {length} bytes are needed at offset {offset}, "
            f"and {len(data)} are there. Download or copy it again"
        )
    return data


def read_chunks(
    source: ReadableAt, offset: int, length: int, chunk_size: int = CHUNK_SIZE
) -> Iterator[bytes]:
    end = offset + length
    for start in range(offset, end, chunk_size):
        yield read_exactly(source, start, min(chunk_size, end - start))
