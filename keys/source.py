"""What signatures and zips are read from."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

Progress = Callable[[float], None]  # is told the fraction of some long work that is done


class ReadableAt(Protocol):
    """Gives bytes that can be read at any offset, from any thread."""

    @property
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes:
        """Gives `length` bytes, or fewer only where the end comes first."""
        ...


class FileSource:
    """Reads an open file or block device. The descriptor stays the caller's to close."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        try:
            position = os.lseek(fd, 0, os.SEEK_CUR)
        except OSError as error:
            message = "A package cannot be read from a pipe: save it to a file first"
            raise OSError(error.errno, message) from error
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


def read_in_full(
    read: Callable[[int, int], bytes],
    offset: int,
    length: int,
    what: str,
    error: type[Exception],
) -> bytes:
    data = read(offset, length)
    if len(data) != length:
        raise error(
            f"{what} is truncated: {length} bytes are needed at offset {offset}, "
            f"and {len(data)} are there. Download or copy it again"
        )
    return data
