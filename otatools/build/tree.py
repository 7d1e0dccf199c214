"""Reads the files of a build, in the same way from a zip and from a folder."""

import os
import posixpath
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edify.text import to_bytes, to_text
from otatools.build.errors import BuildError
from otatools.build.scratch import Scratch
from updater.base.atomic_output import refuse_overwriting
from updater.base.host_io import read_chunks
from updater.base.sizes import GIB, MIB, format_size
from updater.base.source import FileSource, ReadableAt
from updater.base.textfile import decode_lines
from updater.device.files import FileType
from updater.images.reader import MAX_LINK_SIZE
from updater.package.archive import Archive

MAX_TEXT_SIZE = 64 * MIB
MAX_WHOLE_FILE_SIZE = GIB
MAX_PATH_SIZE = 4095


@dataclass(frozen=True, slots=True)
class Item:
    type: FileType
    size: int = 0
    link: str = ""


FOLDER = Item(FileType.DIRECTORY)


class Tree(ABC):
    """Names are relative, with `/` between their parts."""

    def __init__(self, path: Path, scratch: Scratch) -> None:
        self.path = path
        self._scratch = scratch

    @abstractmethod
    def has_file(self, name: str) -> bool: ...

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """Lists what lies directly in a folder, sorted; nothing if there is no such folder."""

    @abstractmethod
    def size(self, name: str) -> int: ...

    @abstractmethod
    def chunks(self, name: str) -> Iterator[bytes]: ...

    @abstractmethod
    def open(self, name: str) -> ReadableAt:
        """Lasts as long as the scratch space."""

    @abstractmethod
    def _items(self, folder: str) -> dict[str, Item]: ...

    def walk(self, folder: str) -> dict[str, Item]:
        """Returns everything below a folder, by relative name, each folder before its contents."""
        return dict(sorted(self._items(folder).items(), key=lambda pair: to_bytes(pair[0])))

    def read(self, name: str, limit: int = MAX_WHOLE_FILE_SIZE) -> bytes:
        if not self.has_file(name):
            raise BuildError(f"{self.path} has no {name}")
        if (size := self.size(name)) > limit:
            raise BuildError(
                f"{name} in {self.path} has {size} bytes; the limit is {format_size(limit)}"
            )
        return b"".join(self.chunks(name))

    def text(self, *names: str) -> bytes:
        """Returns the first of these files that is there, or nothing."""
        return next((self.read(n, MAX_TEXT_SIZE) for n in names if self.has_file(n)), b"")

    def lines(self, *names: str) -> list[str]:
        return decode_lines(self.text(*names))


def as_utf8(text: str) -> str:
    """Replaces the bytes of a build's text that neither a protobuf nor a zip's names can hold."""
    return text.encode(errors="replace").decode()


class FolderTree(Tree):
    """Only `walk` takes a symlink as a symlink, so an image may be linked from elsewhere."""

    def has_file(self, name: str) -> bool:
        return (self.path / name).is_file()

    def names(self, folder: str) -> list[str]:
        return sorted(os.listdir(self.path / folder)) if (self.path / folder).is_dir() else []

    def size(self, name: str) -> int:
        return (self.path / name).stat().st_size

    def chunks(self, name: str) -> Iterator[bytes]:
        with self._input(name).open("rb") as file:
            yield from read_chunks(file)

    def open(self, name: str) -> ReadableAt:
        return self._scratch.enter_context(FileSource.open(self._input(name)))

    def _input(self, name: str) -> Path:
        refuse_overwriting(self._scratch.output, self.path / name)
        return self.path / name

    def _items(self, folder: str) -> dict[str, Item]:
        items, pending = {}, self.names(folder)
        while pending:
            name = pending.pop()
            items[name] = _item_at(self.path / folder / name)
            if items[name] is FOLDER:
                pending += [f"{name}/{child}" for child in self.names(f"{folder}/{name}")]
        return items


def _item_at(path: Path) -> Item:
    status = path.lstat()
    if stat.S_ISLNK(status.st_mode):
        return Item(FileType.SYMLINK, link=os.readlink(path))
    if stat.S_ISDIR(status.st_mode):
        return FOLDER
    if not stat.S_ISREG(status.st_mode):
        raise BuildError(f"{path} is a device, pipe or socket, which a package cannot hold")
    return Item(FileType.FILE, status.st_size)


class ZipTree(Tree):
    def __init__(self, path: Path, scratch: Scratch) -> None:
        super().__init__(path, scratch)
        self._archive = scratch.enter_context(Archive.open(path))

    def has_file(self, name: str) -> bool:
        return name in self._archive and not self._archive.entry(name).is_symlink

    def names(self, folder: str) -> list[str]:
        return sorted({name.partition("/")[0] for name in self._below(folder)})

    def size(self, name: str) -> int:
        return self._archive.entry(name).size

    def chunks(self, name: str) -> Iterator[bytes]:
        return self._archive.chunks(name)

    def open(self, name: str) -> ReadableAt:
        # Even if it is stored, for the sake of its CRC.
        return self._scratch.unpack(name, self.chunks(name), self.size(name))

    def _below(self, folder: str) -> Iterator[str]:
        prefix = f"{folder}/" if folder else ""
        names = (name for name in self._archive.entries if name.startswith(prefix))
        return (name.removeprefix(prefix) for name in names if name != prefix)

    def _items(self, folder: str) -> dict[str, Item]:
        items: dict[str, Item] = {}
        for name in self._below(folder):
            path = name.removesuffix("/")
            if {"", ".", ".."} & set(path.split("/")) or len(path) > MAX_PATH_SIZE:
                raise BuildError(f"{folder}/{name[:200]} in {self.path} is not a plain path")
            item = self._item(f"{folder}/{name}")
            while path:
                if items.setdefault(path, item) != item:
                    raise BuildError(f"{folder}/{path} in {self.path} is both a folder and a file")
                path, item = posixpath.dirname(path), FOLDER
        return items

    def _item(self, name: str) -> Item:
        entry = self._archive.entry(name)
        if entry.is_dir:
            return FOLDER
        if entry.is_symlink:
            return Item(FileType.SYMLINK, link=to_text(self._archive.read(name, MAX_LINK_SIZE)))
        return Item(FileType.FILE, entry.size)
