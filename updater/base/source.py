"""Where a package's bytes come from: an open file, memory, or a part of another source.

Every read names its offset, so threads and processes share one open file with no seek between
them, and the bytes verified are the bytes installed.
"""

from collections.abc import Iterator

from keys.source import FileSource, Progress, ReadableAt, read_in_full
from updater.base.sizes import MIB
from updater.errors import PackageError

__all__ = [
    "BytesSource",
    "FileSource",
    "Progress",
    "ReadableAt",
    "Window",
    "read_chunks",
    "read_exactly",
    "read_in_full",
]

CHUNK_SIZE = MIB


class BytesSource:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.size = len(data)

    def read(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]


class Window:
    """Shows `size` bytes of another source, from `offset` on."""

    def __init__(self, source: ReadableAt, offset: int, size: int) -> None:
        self.source = source
        self.offset = offset
        self.size = size

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        return self.source.read(self.offset + offset, length) if length > 0 else b""


def read_exactly(source: ReadableAt, offset: int, length: int) -> bytes:
    return read_in_full(source.read, offset, length, "the package", PackageError)


def read_chunks(
    source: ReadableAt, offset: int, length: int, chunk_size: int = CHUNK_SIZE
) -> Iterator[bytes]:
    end = offset + length
    for start in range(offset, end, chunk_size):
        yield read_exactly(source, start, min(chunk_size, end - start))
