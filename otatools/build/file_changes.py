"""Works out which of a volume's files to rename, delete, patch and add."""

import posixpath
from collections.abc import Iterator
from dataclasses import dataclass, field

from otatools.build.job import Job
from otatools.build.volume import PartitionFiles
from updater.device.files import FileType


@dataclass
class FileChanges:
    renamed: dict[str, str] = field(default_factory=dict)  # the old path by the new one
    deleted: list[str] = field(default_factory=list)  # without what lies below these
    changed: list[str] = field(default_factory=list)  # files
    added: list[str] = field(default_factory=list)  # files, folders and symlinks
    old_hashes: dict[str, str] = field(default_factory=dict)
    new_hashes: dict[str, str] = field(default_factory=dict)


def compare_volumes(
    job: Job, old: PartitionFiles, new: PartitionFiles, may_rename: bool
) -> FileChanges:
    changes = FileChanges(old_hashes=_hashes(job, old), new_hashes=_hashes(job, new))
    for path, item in new.items.items():
        if old.type_of(path) is not item.type or old.items[path].link != item.link:
            changes.added.append(path)
        elif changes.old_hashes.get(path) != changes.new_hashes.get(path):
            changes.changed.append(path)
    if may_rename:
        changes.renamed = dict(_renames(old, new, changes))
        changes.added = [path for path in changes.added if path not in changes.renamed]
    # Only the top of a tree is named: when the script runs again, a symlink may have its place.
    moved = set(changes.renamed.values())
    changes.deleted = [
        path
        for path, item in old.items.items()
        if new.type_of(path) is not item.type and path not in moved
        if new.type_of(posixpath.dirname(path)) is FileType.DIRECTORY
    ]
    return changes


def _hashes(job: Job, volume: PartitionFiles) -> dict[str, str]:
    paths = [path for path, item in volume.items.items() if item.type is FileType.FILE]
    hashes = job.each(f"Reading {volume.mount_point}", volume.sha1, paths)
    return dict(zip(paths, hashes, strict=True))


def _renames(
    old: PartitionFiles, new: PartitionFiles, changes: FileChanges
) -> Iterator[tuple[str, str]]:
    """Yields files that moved, where nothing else ever has either path."""
    leaving = {
        sha1: path
        for path, sha1 in changes.old_hashes.items()
        if _is_free(new, path) and old.items[path].size
    }
    for path in changes.added:
        if changes.new_hashes.get(path) in leaving and _is_free(old, path):
            yield path, leaving.pop(changes.new_hashes[path])


def _is_free(volume: PartitionFiles, path: str) -> bool:
    """Tells whether a file could be made there with nothing removed."""
    if path in volume.items:
        return False
    while path not in volume.items:
        path = posixpath.dirname(path)
    return volume.type_of(path) is FileType.DIRECTORY
