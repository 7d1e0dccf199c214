"""Sets every owner and mode of a volume, with recursive calls where those are fewer.

Going down the tree, a folder gets a recursive call if the commonest settings below it leave fewer
exceptions than those it inherits. Each exception then gets a call of its own.
"""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from edify.build import Expression, call, hexadecimal, octal
from edify.syntax import Node
from otatools.build.fs_config import Ownership
from otatools.build.volume import PartitionFiles
from updater.device.files import FileType

_SDK_SET_METADATA = 19

Tally = Counter[tuple[FileType, Ownership]]


class _RecursiveSettings(NamedTuple):
    """Holds what one recursive call gives. The two differ only in their mode."""

    folders: Ownership
    files: Ownership

    def of(self, kind: FileType) -> Ownership:
        return self.folders if kind is FileType.DIRECTORY else self.files

    def covered(self, tally: Tally) -> int:
        return tally[FileType.DIRECTORY, self.folders] + tally[FileType.FILE, self.files]


def permission_statements(volume: PartitionFiles, sdk: int) -> Iterator[Node]:
    wanted = {
        path: settable(volume.ownerships[path], item.type, sdk)
        for path, item in volume.items.items()
        if item.type is not FileType.SYMLINK
    }
    tallies = _tally(volume, wanted)
    inherited: dict[str, _RecursiveSettings | None] = {}
    for path, ownership in wanted.items():
        kind, recursive = volume.items[path].type, inherited.get(posixpath.dirname(path))
        if kind is FileType.DIRECTORY:
            best = _best_settings(tallies[path])
            if (
                recursive is None
                or best.covered(tallies[path]) > recursive.covered(tallies[path]) + 1
            ):
                recursive = best
                yield _recursive(path, best, sdk)
            inherited[path] = recursive
        if recursive is None or recursive.of(kind) != ownership:
            yield _single(path, ownership, sdk)


def settable(ownership: Ownership, kind: FileType, sdk: int) -> Ownership:
    if sdk < _SDK_SET_METADATA:
        return ownership._replace(label="", capabilities=0)
    return ownership if kind is FileType.FILE else ownership._replace(capabilities=0)


def _tally(volume: PartitionFiles, wanted: dict[str, Ownership]) -> dict[str, Tally]:
    """Counts, for each folder, the settings of itself and of all below it."""
    tallies: dict[str, Tally] = defaultdict(Counter)
    for path, ownership in reversed(wanted.items()):
        kind, parent = volume.items[path].type, posixpath.dirname(path)
        if kind is FileType.DIRECTORY:
            tallies[path][kind, ownership] += 1
            tallies[parent].update(tallies[path])
        else:
            tallies[parent][kind, ownership] += 1
    return tallies


def _best_settings(tally: Tally) -> _RecursiveSettings:
    modes: dict[Ownership, dict[FileType, int]] = defaultdict(dict)
    for (kind, ownership), _ in tally.most_common():
        if not ownership.capabilities:
            modes[ownership._replace(mode=0)].setdefault(kind, ownership.mode)
    candidates = (
        _RecursiveSettings(
            owner._replace(mode=commonest.get(FileType.DIRECTORY, 0o755)),
            owner._replace(mode=commonest.get(FileType.FILE, 0o644)),
        )
        for owner, commonest in modes.items()
    )
    return max(candidates, key=lambda recursive: recursive.covered(tally))


def _recursive(path: str, recursive: _RecursiveSettings, sdk: int) -> Node:
    owner, folders, files = recursive.files, *(octal(one.mode) for one in recursive)
    if sdk < _SDK_SET_METADATA:
        return call("set_perm_recursive", owner.uid, owner.gid, folders, files, path)
    return call("set_metadata_recursive", path, *_pairs(owner, "dmode", folders, "fmode", files))


def _single(path: str, ownership: Ownership, sdk: int) -> Node:
    if sdk < _SDK_SET_METADATA:
        return call("set_perm", ownership.uid, ownership.gid, octal(ownership.mode), path)
    return call("set_metadata", path, *_pairs(ownership, "mode", octal(ownership.mode)))


def _pairs(ownership: Ownership, *modes: Expression) -> list[Expression]:
    pairs: list[Expression] = ["uid", ownership.uid, "gid", ownership.gid, *modes]
    pairs += ["capabilities", hexadecimal(ownership.capabilities)]
    return [*pairs, "selabel", ownership.label] if ownership.label else pairs
