"""Holds a ramdisk's files, and writes the `newc` cpio archive that the kernel unpacks.

Everything belongs to root and has no date, so no root is needed and a build can be repeated.
"""

import gzip
import lzma
import os
import posixpath
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import BinaryIO, Protocol

from otatools.ramdisk.errors import RamdiskError
from updater.images.cpio import TRAILER, CpioEntry

MAX_LINK_DEPTH = 40


class _Sink(Protocol):
    def write(self, data: bytes, /) -> int: ...


def _zstd(output: BinaryIO) -> AbstractContextManager[_Sink]:
    import zstandard

    return zstandard.ZstdCompressor(level=12).stream_writer(output, closefd=False)


COMPRESSORS: dict[str, Callable[[BinaryIO], AbstractContextManager[_Sink]]] = {
    "gzip": lambda output: gzip.GzipFile("", "wb", 6, output, mtime=0),
    "xz": partial(lzma.LZMAFile, mode="wb", check=lzma.CHECK_CRC32),  # the kernel knows no other
    "zstd": _zstd,
    "none": nullcontext,
}


class Ramdisk:
    """Paths are absolute. Parents are made, and a later file replaces an earlier one."""

    def __init__(self) -> None:
        self._entries: dict[str, CpioEntry] = {}  # they are given their names when written

    @property
    def size(self) -> int:
        return sum(len(entry.data) for entry in self._entries.values())

    def add_file(self, path: str, data: bytes, mode: int = 0o644) -> None:
        self._add(path, CpioEntry("", stat.S_IFREG | mode, data))

    def add_link(self, path: str, target: str) -> None:
        self._add(path, CpioEntry("", stat.S_IFLNK | 0o777, os.fsencode(target)))

    def add_character_device(self, path: str, major: int, minor: int) -> None:
        self._add(path, CpioEntry("", stat.S_IFCHR | 0o600, device=(major, minor)))

    def add_folder(self, path: str, depth: int = 0) -> str:
        """Returns its path once links are followed, since the kernel unpacks in our order."""
        folder = "/"
        for name in path.split("/"):
            folder = posixpath.normpath(posixpath.join(folder, name))
            if folder == "/":
                continue
            entry = self._entries.setdefault(folder, CpioEntry("", stat.S_IFDIR | 0o755))
            if stat.S_ISLNK(entry.mode) and depth < MAX_LINK_DEPTH:
                target = posixpath.join(posixpath.dirname(folder), os.fsdecode(entry.data))
                folder = self.add_folder(target, depth + 1)
            elif not stat.S_ISDIR(entry.mode):
                raise RamdiskError(f"{folder} is no folder in the ramdisk, so {path} cannot be one")
        return folder

    def write(
        self, output: BinaryIO, compression: str, progress: Callable[[float], None] | None = None
    ) -> None:
        done, total = 0, self.size
        with COMPRESSORS[compression](output) as stream:
            for piece in self._pieces():
                done += stream.write(piece)
                if progress:
                    progress(done / max(done, total))

    def _add(self, path: str, entry: CpioEntry) -> None:
        folder, name = posixpath.split(posixpath.normpath(path))
        path = posixpath.join(self.add_folder(folder), name)
        if not name or stat.S_ISDIR(self._entries.get(path, entry).mode):
            raise RamdiskError(f"{path} is a folder in the ramdisk; name a file in it")
        self._entries[path] = entry

    def _pieces(self) -> Iterator[bytes]:
        entries = [entry._replace(name=path[1:]) for path, entry in sorted(self._entries.items())]
        for inode, entry in enumerate([*entries, CpioEntry(TRAILER, 0)], 1):
            yield entry.encode(inode)
