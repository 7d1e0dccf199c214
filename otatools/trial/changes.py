"""The differences between two snapshots of a device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

from otatools.trial.snapshot import FileState, PartitionState, Snapshot
from updater.device.base import SUPER
from updater.device.files import FileInfo, FileType


class Change(StrEnum):
    ADDED = "added"
    REMOVED = "removed"
    CHANGED = "changed"  # a file's contents, type or target
    ATTRIBUTES = "attributes"  # only its owner, mode, capabilities or label
    WRITTEN = "written"
    ERASED = "erased"  # formatted or wiped
    RESIZED = "resized"


@dataclass(frozen=True)
class FileChange:
    path: str
    change: Change
    before: FileInfo | None
    after: FileInfo | None


@dataclass(frozen=True)
class PartitionChange:
    name: str
    change: Change
    size_before: int | None
    size: int | None


def file_changes(before: Snapshot, after: Snapshot) -> Iterator[FileChange]:
    for path in sorted(before.files.keys() | after.files.keys()):
        old, new = before.files.get(path), after.files.get(path)
        if change := _file_change(old, new):
            yield FileChange(path, change, old.info if old else None, new.info if new else None)


def _file_change(old: FileState | None, new: FileState | None) -> Change | None:
    if old is None or new is None:
        return Change.ADDED if new else Change.REMOVED
    was, now = old.info, new.info
    if (was.type, was.link) != (now.type, now.link):
        return Change.CHANGED
    if now.type is FileType.FILE and (was.size, old.checksum) != (now.size, new.checksum):
        return Change.CHANGED
    return Change.ATTRIBUTES if replace(was, size=now.size) != now else None


def partition_changes(before: Snapshot, after: Snapshot) -> Iterator[PartitionChange]:
    for name in sorted(before.partitions.keys() | after.partitions.keys()):
        old, new = before.partitions.get(name), after.partitions.get(name)
        if name == SUPER and not (old and new):
            continue  # in one of the two, its logical partitions stand for it
        if change := _partition_change(old, new):
            yield PartitionChange(
                name, change, old.size if old else None, new.size if new else None
            )


def _partition_change(old: PartitionState | None, new: PartitionState | None) -> Change | None:
    if old is None or new is None:
        return Change.ADDED if new else Change.REMOVED
    if new.checksum not in (None, old.checksum):
        return Change.WRITTEN
    had_contents = old.volume or old.checksum is not None
    if had_contents and (old.checksum, old.volume) != (new.checksum, new.volume):
        return Change.ERASED
    return Change.RESIZED if old.size != new.size else None
