"""A device's files, by the paths that the device itself sees.

A relative path starts at the root. Failures are OSError, with the device's path as the filename.
As on Linux, a file's bytes and attributes last through a power cut once the file is synced; a new,
renamed or removed name lasts once its folder is.
"""

import errno
import os
import posixpath
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import BinaryIO, Self

from updater.base.block_device import Buffer
from updater.base.sizes import MIB, format_size

MAX_SMALL_FILE = 16 * MIB


class FileType(StrEnum):
    FILE = "file"
    DIRECTORY = "directory"
    SYMLINK = "symlink"
    OTHER = "other"

    @classmethod
    def of_mode(cls, mode: int) -> "FileType":
        return _TYPE_OF_BITS.get(stat.S_IFMT(mode), cls.OTHER)

    @property
    def mode_bits(self) -> int:
        """Returns the type's bits in st_mode. Any other file passes for a socket."""
        return _BITS_OF_TYPE.get(self, stat.S_IFSOCK)


_BITS_OF_TYPE = {
    FileType.FILE: stat.S_IFREG,
    FileType.DIRECTORY: stat.S_IFDIR,
    FileType.SYMLINK: stat.S_IFLNK,
}
_TYPE_OF_BITS = {bits: kind for kind, bits in _BITS_OF_TYPE.items()}


@dataclass(frozen=True, slots=True)
class FileInfo:
    type: FileType
    size: int
    uid: int
    gid: int
    mode: int  # the 0o7777 bits
    link: str | None = None
    capabilities: int = 0
    label: str | None = None


@dataclass(frozen=True, slots=True)
class Attributes:
    """What to change; None leaves a field alone."""

    uid: int | None = None
    gid: int | None = None
    mode: int | None = None
    capabilities: int | None = None
    label: str | None = None


class FileWriter(ABC):
    @abstractmethod
    def write(self, data: Buffer) -> None: ...

    @abstractmethod
    def write_at(self, offset: int, data: Buffer) -> None:
        """Overwrites or extends the file. Do not mix it with `write`."""

    def reserve(self, size: int) -> None:
        """Gives an empty file this size, and keeps the space for it."""
        self.write_at(size - 1, b"\0")

    @abstractmethod
    def sync(self) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Closes the file, and does not sync it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def is_io_error(error: Exception) -> bool:
    """Tells whether the storage failed. A damaged image gives EIO too, but in words of our own."""
    return isinstance(error, OSError) and error.args == (errno.EIO, os.strerror(errno.EIO))


def os_error(code: int, path: str) -> OSError:
    return OSError(code, os.strerror(code), path)


def parent_of(path: str) -> str:
    return posixpath.dirname(path.rstrip("/")) or "/"


def is_below(path: str, folder: str) -> bool:
    """Tells whether a normalised path is the folder or lies in it."""
    return path == folder or path.startswith(folder.rstrip("/") + "/")


class FileSystem(ABC):
    @abstractmethod
    def info(self, path: str, *, follow: bool = False) -> FileInfo: ...

    @abstractmethod
    def names(self, path: str) -> list[str]:
        """Lists what a folder holds, sorted."""

    @abstractmethod
    def resolve(self, path: str) -> str:
        """Returns the absolute path with no symlink or `..` in it. It need not exist."""

    @abstractmethod
    def open(self, path: str) -> BinaryIO:
        """Opens for reading. The result has a real descriptor, which outlives the name."""

    @abstractmethod
    def create(self, path: str, mode: int = 0o644, *, append: bool = False) -> FileWriter:
        """Opens for writing. A file that exists is emptied, and keeps its attributes."""

    @abstractmethod
    def make_directory(self, path: str, mode: int = 0o755) -> None: ...

    @abstractmethod
    def symlink(self, target: str, path: str) -> None: ...

    @abstractmethod
    def remove(self, path: str) -> None:
        """Removes anything but a folder."""

    @abstractmethod
    def remove_directory(self, path: str) -> None: ...

    @abstractmethod
    def rename(self, source: str, target: str) -> None: ...

    @abstractmethod
    def set_attributes(self, path: str, attributes: Attributes) -> None:
        """Follows no last symlink. The owner is set first, as that clears setuid."""

    @abstractmethod
    def free_space(self, path: str) -> int: ...

    @abstractmethod
    def sync_directory(self, path: str) -> None: ...

    @abstractmethod
    def sync_volume(self, path: str) -> None:
        """Syncs everything on the volume that holds `path`."""

    def type_of(self, path: str, *, follow: bool = False) -> FileType | None:
        try:
            return self.info(path, follow=follow).type
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, path: str) -> bool:
        """A dangling symlink exists."""
        return self.type_of(path) is not None

    def is_directory(self, path: str) -> bool:
        return self.type_of(path, follow=True) is FileType.DIRECTORY

    def read_bytes(self, path: str, limit: int = MAX_SMALL_FILE) -> bytes:
        with self.open(path) as stream:
            if os.fstat(stream.fileno()).st_size <= limit:
                # Bounded by pieces, because files in /proc and /dev misstate their size.
                pieces, size = [], 0
                while size <= limit and (piece := stream.read(4 * MIB)):
                    pieces.append(piece)
                    size += len(piece)
                if size <= limit:
                    return b"".join(pieces)
        raise OSError(errno.EFBIG, f"larger than the limit of {format_size(limit)}", path)

    def read_if_present(self, path: str, limit: int = MAX_SMALL_FILE) -> bytes | None:
        try:
            return self.read_bytes(path, limit)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, path: str, chunks: Iterable[Buffer], mode: int = 0o644) -> None:
        """Writes in place, with no barrier."""
        with self.create(path, mode) as writer:
            for chunk in chunks:
                writer.write(chunk)

    def replace(self, path: str, data: Buffer, mode: int = 0o644) -> None:
        """Replaces a file and syncs it, so that a power cut leaves the old file or the new one."""
        partial = f"{path}.partial"
        with self.create(partial, mode) as writer:
            writer.write(data)
            writer.sync()
        self.rename(partial, path)
        self.sync_directory(parent_of(path))

    def make_directories(self, path: str, mode: int = 0o755, *, lasting: bool = False) -> None:
        """Makes a folder and its parents; `lasting` puts a barrier after each new one."""
        missing = []
        while not self.is_directory(path):
            missing.append(path)
            path = parent_of(path)
        for folder in reversed(missing):
            if not self.is_directory(folder):  # "a/.." appears with "a"
                self.make_directory(folder, mode)
                if lasting:
                    self.sync_directory(parent_of(folder))

    def walk(self, path: str) -> Iterator[tuple[str, FileInfo]]:
        """Yields everything below a folder, each folder before its contents. Follows no symlink."""
        pending = self._paths_in(path)
        while pending:
            entry = pending.pop()
            info = self.info(entry)
            yield entry, info
            if info.type is FileType.DIRECTORY:
                pending += self._paths_in(entry)

    def remove_tree(self, path: str) -> None:
        if self.info(path).type is not FileType.DIRECTORY:
            self.remove(path)
            return
        for entry, info in reversed(list(self.walk(path))):
            if info.type is FileType.DIRECTORY:
                self.remove_directory(entry)
            else:
                self.remove(entry)
        self.remove_directory(path)

    def _paths_in(self, folder: str) -> list[str]:
        return [posixpath.join(folder, name) for name in reversed(self.names(folder))]
