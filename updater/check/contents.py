"""What a check needs of a package, which may be a zip or a folder that is yet to be zipped."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path

from updater.package.archive import Archive
from updater.package.bundled import BundledUpdater
from updater.package.metadata import MAX_METADATA_SIZE, METADATA_ENTRY, PackageMetadata


class PackageContents(ABC):
    name: str
    entries: Collection[str]

    @abstractmethod
    def head(self, entry: str, size: int) -> bytes:
        """Returns the first `size` bytes of an entry."""

    @abstractmethod
    def size(self, entry: str) -> int: ...

    @abstractmethod
    def is_deflated(self, entry: str) -> bool: ...

    @abstractmethod
    def label(self, entry: str) -> str:
        """Returns what a finding calls the entry."""

    def __contains__(self, entry: object) -> bool:
        return entry in self.entries

    @cached_property
    def metadata(self) -> PackageMetadata:
        if METADATA_ENTRY not in self:
            return PackageMetadata()
        return PackageMetadata.parse(self.head(METADATA_ENTRY, MAX_METADATA_SIZE))

    @cached_property
    def bundled(self) -> BundledUpdater:
        return BundledUpdater.of(self, self.head)

    @cached_property
    def folders(self) -> set[str]:
        found = {""}
        for entry in self.entries:
            while (entry := entry.rpartition("/")[0]) not in found:
                found.add(entry)
        return found


class ZipContents(PackageContents):
    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.name, self.entries = archive.name, archive.entries

    def head(self, entry: str, size: int) -> bytes:
        return self.archive.head(entry, size)

    def size(self, entry: str) -> int:
        return self.archive.entry(entry).size

    def is_deflated(self, entry: str) -> bool:
        found = self.archive.entry(entry)
        return bool(found.size) and not found.is_stored

    def label(self, entry: str) -> str:
        return f"{self.name}!{entry}"


class FolderContents(PackageContents):
    def __init__(self, folder: Path, entries: Mapping[str, Path]) -> None:
        self.name = str(folder)
        self._folder = folder
        self.entries = self._paths = entries

    def head(self, entry: str, size: int) -> bytes:
        path = self._paths[entry]
        if path.is_symlink():
            return os.fsencode(os.readlink(path))[:size]
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(size)

    def size(self, entry: str) -> int:
        return self._paths[entry].lstat().st_size

    def is_deflated(self, entry: str) -> bool:
        return False

    def label(self, entry: str) -> str:
        return str(self._folder / entry)
