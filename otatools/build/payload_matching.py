"""Matches blocks for an A/B payload, whose operations look inside deflate, LZ4 and programs.

Such files are claimed first, zeros and all.
"""

import posixpath
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, repeat

from otatools.build.engine_version import EngineVersion
from otatools.build.file_pieces import PIECE_SIZE, FileChange, Part, Units
from otatools.build.image import Image, numbers_in, ranges_of
from otatools.build.image_files import ImageFile, image_files
from otatools.build.job import Job
from otatools.build.matching import (
    SMALL_FILE_BLOCKS,
    Matcher,
    Pair,
    TransferLimits,
    counterparts,
    gathered,
)
from updater.block.ranges import Ranges
from updater.errors import PatchError
from updater.package.payload.manifest import OperationType
from updater.patch.contents import PROGRAM_HEADER

CHUNK_BLOCKS = 512

_STRUCTURED = re.compile(rb"PK\x03\x04|\x1f\x8b\x08|vdex|" + PROGRAM_HEADER, re.DOTALL)
_LEAST_CHANGED = 1 / 8  # of a program's blocks; with fewer, its code has not moved
_SHORTEST_COPY = 16  # clusters in the midst of changed ones
_FEW_BLOCKS = 64
_MOST_SOURCE = 8  # blocks to search for each changed one


@dataclass(frozen=True, eq=False)
class FilePair(Pair):
    old: Part
    new: Part
    has_programs: bool


class PayloadMatcher(Matcher):
    """The blocks of `left_out` are in no part of the result."""

    def __init__(
        self, job: Job, name: str, old: Image, engine: EngineVersion, left_out: Ranges
    ) -> None:
        super().__init__(job, name, old, job.target.image(name), TransferLimits(CHUNK_BLOCKS, 0))
        self._engine = engine
        self._claim(numbers_in(left_out))

    def _match_files(self) -> tuple[Ranges, list[Pair]]:
        old_files, new_files = image_files(self._old), image_files(self._new)
        paths = [path for path, file in new_files.items() if self._has_changed(file)]
        known = counterparts(old_files, paths)
        guessed = _guesses(old_files, new_files, [path for path in paths if path not in known])
        # An operation that makes a whole file writes its holes to blocks that need zeros anyway.
        # In the source any block will do, and zeros are not relied on.
        zeros_left = (b for b in reversed(range(len(self._want))) if self._awaits_zeros(b))
        files = [
            (old.filled(repeat(old.ranges.runs[0][0])), new_files[path].filled(zeros_left))
            for path, old in (known | guessed).items()
        ]
        if not new_files:
            files = [(ImageFile(self._old.whole), ImageFile(self._new.whole))]
        pairs: list[Pair] = []
        if self._engine.allows(OperationType.PUFFDIFF):
            changes = self._job.each(f"Examining {self._name}", self._examine, files)
            pairs += chain.from_iterable(map(self._structured, filter(None, changes)))
        zeros = self._claim_zeros()
        small = self._small_files([(known[path], new_files[path]) for path in known])
        return zeros, [*pairs, *gathered(small, CHUNK_BLOCKS)]

    def _has_changed(self, file: ImageFile) -> bool:
        return any(map(self._is_new, numbers_in(file.ranges)))

    def _examine(self, files: tuple[ImageFile, ImageFile]) -> tuple[FileChange, bool] | None:
        """Also says whether the file is compressed. This runs on any thread."""
        is_lz4 = any(file.clusters for file in files)
        if is_lz4 and not self._engine.lz4_libraries:
            return None
        if not all(map(self._is_defined, numbers_in(files[0].ranges))):
            return None
        old, new = Units(self._old, files[0]), Units(self._new, files[1])
        try:
            if files[1].ranges is self._new.whole or _STRUCTURED.match(new.read(0, 64)):
                old.scan()
                new.scan()
        except PatchError:
            return None
        return (FileChange(old, new), is_lz4) if is_lz4 or new.members else None

    def _structured(self, examined: tuple[FileChange, bool]) -> Iterator[Pair]:
        change, is_lz4 = examined
        new, programs = change.new, []
        is_new = [any(map(self._is_new, new.blocks(unit))) for unit in range(new.count)]
        if self._engine.allows(OperationType.ZUCCHINI) and not is_lz4:
            shares = ((s, sum(is_new[s.start : s.stop]) / len(s)) for s in change.programs())
            programs = [span for span, share in shares if share >= _LEAST_CHANGED]
        streams = change.streams()
        wanted = set(chain.from_iterable(streams))
        if is_lz4:
            wanted.update(_changed_clusters(is_new))
        elif new.size <= PIECE_SIZE and 2 * len(wanted) > new.count:
            wanted = set(range(new.count))
        # One operation is either Zucchini or a puffdiff.
        for old, part in change.pieces(self._taken(new, programs), programs, True):
            yield FilePair(part.file.ranges, old.file.ranges, old, part, has_programs=True)
        for old, part in change.pieces(self._taken(new, [wanted]), streams):
            yield FilePair(part.file.ranges, old.file.ranges, old, part, has_programs=False)

    def _taken(self, new: Units, spans: Iterable[Iterable[int]]) -> list[int]:
        units = sorted(set(chain.from_iterable(spans)))
        return [unit for unit in units if self._take(new.blocks(unit))]

    def _take(self, blocks: list[int]) -> bool:
        """An image may share a block between files, or within one."""
        return all(self._unclaimed[block] for block in blocks) and bool(self._claim(blocks))

    def _small_files(self, files: list[tuple[ImageFile, ImageFile]]) -> Iterator[Pair]:
        for old, new in files:
            target, source = self._comparable(new.ranges, old.ranges)
            if not self._is_mostly_new(target, source):
                target = list(filter(self._is_new, target))
            is_small = max(len(target), len(source)) <= SMALL_FILE_BLOCKS
            if is_small and 0 < len(source) <= _MOST_SOURCE * len(target):
                yield Pair(self._claim(target), ranges_of(source))

    def _resembling(self) -> Iterator[Pair]:
        """A few last blocks are mostly metadata, which resembles what was in the same place."""
        last = list(self._pending())
        pairs = list(super()._resembling())
        if len(last) > _FEW_BLOCKS:
            yield from pairs
            return
        in_place = (b for b in last if b < len(self._have) and self._is_usable(b))
        if sources := sorted({*in_place, *(b for pair in pairs for b in numbers_in(pair.source))}):
            yield Pair(self._claim(last), ranges_of(sources))


def _changed_clusters(is_new: list[bool]) -> Iterator[int]:
    """Includes short runs between them: a cluster compresses as it did only if the next follows."""
    for is_changed, group in groupby(range(len(is_new)), is_new.__getitem__):
        run = list(group)
        if is_changed or (run[0] and run[-1] < len(is_new) - 1 and len(run) < _SHORTEST_COPY):
            yield from run


def _guesses(
    old_files: dict[str, ImageFile], new_files: dict[str, ImageFile], paths: list[str]
) -> dict[str, ImageFile]:
    """Gives each new file the old one of its type that is nearest in size, at best one now gone.

    That finds most that were renamed, and LZ4DIFF pays even between files that have nothing alike.
    """
    pools: defaultdict[tuple[bool, str | None], list[ImageFile]] = defaultdict(list)
    for path, file in sorted(old_files.items(), key=lambda item: item[1].ranges.blocks):
        pools[path in new_files, posixpath.splitext(path)[1]].append(file)
        pools[True, None].append(file)
    guesses = {}
    for path in paths:
        size, kind = new_files[path].ranges.blocks, posixpath.splitext(path)[1]
        others = (pools[True, kind] or pools[True, None]) if new_files[path].clusters else []
        if pool := pools[False, kind] or others:
            at = bisect_left(pool, size, key=lambda file: file.ranges.blocks)
            near = pool[max(at - 1, 0) : at + 1]
            guesses[path] = min(near, key=lambda file: abs(file.ranges.blocks - size))
    return guesses
