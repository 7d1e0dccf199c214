"""A source as a file object, for the standard library's readers of directories."""

import io
import os

from updater.base.sizes import MIB
from updater.base.source import ReadableAt


class SeekableFile(io.RawIOBase):
    def __init__(self, source: ReadableAt, longest_read: int = 64 * MIB) -> None:
        """An archive states the lengths of its own headers, so they need a limit."""
        self._source = source
        self._longest_read = longest_read
        self._position = 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence != os.SEEK_SET:
            offset += self._position if whence == os.SEEK_CUR else self._source.size
        if offset < 0:
            raise OSError("it points before its own start")
        self._position = offset
        return offset

    def read(self, size: int | None = -1) -> bytes:
        size = self._source.size - self._position if size is None or size < 0 else size
        if size > self._longest_read:
            raise ValueError(f"it has a header of {size} bytes")
        data = self._source.read(self._position, max(size, 0))
        self._position += len(data)
        return data
