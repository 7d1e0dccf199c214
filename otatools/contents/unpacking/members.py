"""A file of a download, wherever it lies, and the files of a folder."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from otatools.contents.unpacking.names import uncompressed_name
from otatools.contents.unpacking.streams import Checksum, Reading, Unpacked
from updater.base.source import FileSource, ReadableAt
from updater.errors import PackageError
from updater.package.kind import HEAD_SIZE, FileKind, explain, file_kind
from updater.package.zip_directory import MAX_ENTRIES

MAX_DEPTH = 8  # archives and compressions around a file


@dataclass(frozen=True)
class Member:
    name: str  # its path in the archive or folder that holds it
    label: str  # its path through all of those, for people
    source: ReadableAt
    depth: int = 0
    checksums: tuple[Checksum, ...] = ()  # that cover it
    obstacle: str = ""  # why it cannot be read, such as a password
    pieces: tuple["Member", ...] = ()  # if it was split
    omits_zeros: bool = False  # at its end, so that the image in it may be longer

    def head(self) -> bytes:
        """Raises for what a repository holds in place of a large file."""
        head = self.source.read(0, HEAD_SIZE)
        if file_kind(head, {FileKind.LFS_POINTER}) is FileKind.LFS_POINTER:
            raise PackageError(f"{self.label} cannot be read: {explain(self.source)}")
        return head

    def child(self, name: str, source: ReadableAt) -> "Member":
        name = "/".join(
            part for part in name.replace("\\", "/").split("/") if part not in ("", ".")
        )
        label = f"{self.label}/{name}" if self.depth else name
        return Member(name, label, source, self._next_depth(), self.checksums)

    def unpacked(self, reading: Reading, compression: str) -> "Member":
        depth = self._next_depth()
        source = Unpacked(reading, self.source, compression, self.label, depth)
        name, checksums = uncompressed_name(self.name), (source, *self.checksums)
        return Member(name, self.label, source, depth, checksums)

    def _next_depth(self) -> int:
        if self.depth >= MAX_DEPTH:
            raise PackageError(
                f"{self.label} is nested past the limit of {MAX_DEPTH} archives and compressions"
            )
        return self.depth + 1


class HostFile:
    """The file is open only while it is read, as a folder may hold more than a process can open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size

    def read(self, offset: int, length: int) -> bytes:
        with FileSource.open(self.path) as file:
            return file.read(offset, length)


class Incomplete:
    """Stands for a file of which a piece is missing. It fails only if it is wanted."""

    def __init__(self, problem: str) -> None:
        self._problem = problem

    @property
    def size(self) -> int:
        raise PackageError(self._problem)

    def read(self, offset: int, length: int) -> bytes:
        raise PackageError(self._problem)


def joined_member(name: str, pieces: Sequence[Member], source: ReadableAt, problem: str) -> Member:
    """Makes one file of pieces. If there is a `problem`, it is said when the file is read."""
    first = pieces[0]
    label = first.label.removesuffix(first.name) + name
    return Member(
        name,
        label,
        Incomplete(f"{label} cannot be put together: {problem}") if problem else source,
        first.depth,
        tuple(dict.fromkeys(one for piece in pieces for one in piece.checksums)),
        next((piece.obstacle for piece in pieces if piece.obstacle), ""),
    )


def host_member(path: Path, name: str) -> Member:
    return Member(name, name, HostFile(path), depth=1)


def folder_members(folder: Path, skipped: Collection[Path]) -> list[Member]:
    """Hidden files, links to folders and the `skipped` folders are passed over."""
    members = []
    for path in _files(folder, {path.resolve() for path in skipped}):
        members.append(host_member(path, path.relative_to(folder).as_posix()))
        check_count(len(members), str(folder))
    return members


def check_count(count: int, label: str) -> None:
    if count > MAX_ENTRIES:
        raise PackageError(f"{label} has too many entries: the limit is {MAX_ENTRIES}")


def _files(folder: Path, skipped: set[Path]) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise error

    for parent, folders, files in os.walk(folder, onerror=fail):
        folders[:] = [
            name
            for name in sorted(folders)
            if not name.startswith(".") and Path(parent, name).resolve() not in skipped
        ]
        paths = (Path(parent, name) for name in sorted(files) if not name.startswith("."))
        yield from filter(Path.is_file, paths)
