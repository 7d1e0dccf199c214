"""Finds where each block of a target image can come from, for block and A/B incrementals.

In turn, blocks are claimed as zeros, as part of a changed file that the block maps pair with an old
one, as unchanged, as copies of a source block, or as resembling some. The rest is fresh. Nothing
that is equal, or that has nothing in common with the source, is ever given to bsdiff.

Neighbouring copies are gathered, and so are small changed files. Each command costs the package
its hashes and the device a sync, and each patch compresses by itself.
"""

import hashlib
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, count
from typing import TypeVar

from otatools.build.image import Image, blocks_in, numbers_in, ranges_of, split
from otatools.build.image_files import block_map
from otatools.build.job import Job
from otatools.build.patches import DEFLATE_HEADERS
from updater.block.ranges import BLOCK_SIZE, Ranges

_READ_BLOCKS = 512
SMALL_FILE_BLOCKS = 256  # larger ones are matched piece by piece, unless they are compressed
_GATHERED_BLOCKS = 64  # of small files in one patch for recovery; more only slows the search
_NEARBY_BLOCKS = 256  # after a copy's source, searched first for the next one's
_LEAST_SHIFT = 64  # blocks; a transfer shorter than this costs more than a stash
_DIGEST_SIZE = 16

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Pair:
    target: Ranges
    source: Ranges


@dataclass(frozen=True)
class Matching:
    """Every block of the target is in exactly one of these."""

    zeros: Ranges
    unchanged: Ranges
    copies: list[Pair]
    similar: list[Pair]
    fresh: Ranges


@dataclass(frozen=True)
class TransferLimits:
    """Holds the limits of a transfer, in blocks."""

    piece: int  # of the target, in one pair
    archive: int  # of a zip or gzip file, which patches well only as a whole
    volatile: int = 0  # at the start of the source, which may differ on the device


def gathered(pairs: Iterable[Pair], most: int, widest: int | None = None) -> Iterator[Pair]:
    """Joins each pair to the next, up to `most` blocks a side.

    For an update in place, `widest` limits how far apart the targets may lie.
    """
    targets: list[int] = []
    sources: list[int] = []
    for pair in pairs:
        size = max(len(targets) + pair.target.blocks, len(sources) + pair.source.blocks)
        if targets and (size > most or (widest and _is_too_far(targets[0], pair, widest))):
            yield Pair(ranges_of(targets), ranges_of(sources))
            targets, sources = [], []
        targets += numbers_in(pair.target)
        sources += numbers_in(pair.source)
    if targets:
        yield Pair(ranges_of(targets), ranges_of(sources))


def _is_too_far(first: int, pair: Pair, widest: int) -> bool:
    """A transfer that is wider than its shift overwrites its own source, which costs a stash."""
    shift = abs(pair.target.runs[0][0] - pair.source.runs[0][0])
    return pair.target.runs[-1][1] - first > (shift if _LEAST_SHIFT <= shift < widest else widest)


def _digest(block: bytes) -> bytes:
    return hashlib.sha256(block).digest()[:_DIGEST_SIZE]


_ZERO = _digest(bytes(BLOCK_SIZE))
_UNKNOWN = b""


class Matcher:
    def __init__(self, job: Job, name: str, old: Image, new: Image, limits: TransferLimits) -> None:
        self._job, self._name, self._limits = job, name, limits
        self._old, self._new = old, new
        self._have, self._want = self._digests(old), self._digests(new)
        for block in numbers_in([(0, limits.volatile), *old.undefined_runs()]):
            self._have[block] = _UNKNOWN
        self._first_with = {self._have[block]: block for block in reversed(range(len(self._have)))}
        self._unclaimed = bytearray(b"\1" * len(self._want))
        # A source's zeros are never relied on: they may be blocks that its package only erased.
        self._unused = bytearray(digest not in (_ZERO, _UNKNOWN) for digest in self._have)

    def run(self) -> Matching:
        have, want = self._have, self._want
        zeros, similar = self._match_files()
        in_both = (block for block in self._pending() if block < len(have))
        unchanged = self._claim(block for block in in_both if have[block] == want[block])
        self._use(unchanged)
        copies = list(gathered(self._copies(), self._limits.piece, self._limits.piece))
        similar += self._resembling()
        return Matching(zeros, unchanged, copies, similar, ranges_of(self._pending()))

    def _match_files(self) -> tuple[Ranges, list[Pair]]:
        """Claims the zeros, and the files that are best patched as such."""
        zeros, limits, new_files = self._claim_zeros(), self._limits, block_map(self._new)
        archives, small = list[Pair](), list[Pair]()
        for path, before in counterparts(block_map(self._old), new_files).items():
            if max(before.blocks, new_files[path].blocks) > limits.archive:
                continue
            target, source = self._comparable(new_files[path], before)
            is_zip = self._is_zip(target)
            if source and (is_zip or self._is_mostly_new(target, source)):
                pair = Pair(self._claim(target), self._use(ranges_of(source)))
                (archives if is_zip else small).append(pair)
        small.sort(key=lambda pair: pair.target.runs[0])
        most = min(_GATHERED_BLOCKS, limits.piece)
        return zeros, [*archives, *gathered(small, most, limits.piece)]

    def _claim_zeros(self) -> Ranges:
        return self._claim(filter(self._awaits_zeros, self._pending()))

    def _awaits_zeros(self, target: int) -> bool:
        return bool(self._unclaimed[target]) and self._want[target] == _ZERO

    def _is_new(self, target: int) -> bool:
        return self._want[target] != _ZERO and self._want[target] not in self._first_with

    def _is_defined(self, source: int) -> bool:
        return self._have[source] != _UNKNOWN

    def _is_usable(self, source: int) -> bool:
        return self._have[source] not in (_ZERO, _UNKNOWN)

    def _digests(self, image: Image) -> list[bytes]:
        def of_piece(ranges: Ranges) -> list[bytes]:
            zero = bytes(BLOCK_SIZE)
            return [_ZERO if one == zero else _digest(one) for one in blocks_in(image.read(ranges))]

        pieces = list(split(image.whole, _READ_BLOCKS))
        return list(chain.from_iterable(self._job.each(f"Reading {self._name}", of_piece, pieces)))

    def _pending(self) -> Iterator[int]:
        return compress(count(), self._unclaimed)

    def _claim(self, blocks: Iterable[int]) -> Ranges:
        ranges = ranges_of(blocks)
        _clear(self._unclaimed, ranges)
        return ranges

    def _use(self, source: Ranges) -> Ranges:
        _clear(self._unused, source)
        return source

    def _comparable(self, new: Ranges, old: Ranges) -> tuple[list[int], list[int]]:
        target = [block for block in dict.fromkeys(numbers_in(new)) if self._unclaimed[block]]
        return target, list(filter(self._is_defined, dict.fromkeys(numbers_in(old))))

    def _is_zip(self, target: list[int]) -> bool:
        has_changed = any(map(self._is_new, target))
        return has_changed and self._new.read(ranges_of(target[:1])).startswith(DEFLATE_HEADERS)

    def _is_mostly_new(self, target: list[int], source: list[int]) -> bool:
        is_small = max(len(target), len(source)) <= min(SMALL_FILE_BLOCKS, self._limits.piece)
        return is_small and 2 * sum(map(self._is_new, target)) > len(target)

    def _copies(self) -> Iterator[Pair]:
        have, want = self._have, self._want
        runs: list[list[int]] = []
        for block in self._pending():
            target, source, length = runs[-1] if runs else (-1, 0, 0)
            follows = block == target + length and length < self._limits.piece
            if follows and have[source + length : source + length + 1] == [want[block]]:
                runs[-1][2] += 1
            # One block over and over compresses better than it copies.
            elif want[block] in self._first_with and not (block and want[block] == want[block - 1]):
                runs.append([block, self._source_with(want[block], source + length), 1])
        for target, source, length in runs:
            claimed = self._claim(range(target, target + length))
            yield Pair(claimed, self._use(Ranges([(source, source + length)])))

    def _source_with(self, digest: bytes, start: int) -> int:
        """Prefers a block soon after `start`, as an equal one far off would need a stash."""
        with suppress(ValueError):
            return self._have.index(digest, start, start + _NEARBY_BLOCKS)
        return self._first_with[digest]

    def _resembling(self) -> Iterator[Pair]:
        from otatools.build.similarity import AnchorIndex, find_anchors  # numpy

        pieces = list(split(ranges_of(self._pending()), self._limits.piece))
        if not pieces:
            return
        label = f"Searching {self._name}"
        unused = list(split(ranges_of(compress(count(), self._unused)), _READ_BLOCKS))
        index = AnchorIndex(self._job.each(label, partial(find_anchors, self._old), unused))
        found = self._job.each(label, partial(find_anchors, self._new), pieces)
        for piece, anchors in zip(pieces, found, strict=True):
            alike, sources = index.resembling(anchors, 2 * self._limits.piece)
            sources = sorted(b for b in sources if self._is_usable(b))
            if sources:
                target = self._claim(block for block in numbers_in(piece) if block in alike)
                yield Pair(target, ranges_of(sources))


def _clear(flags: bytearray, ranges: Ranges) -> None:
    for start, end in ranges:
        flags[start:end] = bytes(end - start)


def counterparts(old_files: Mapping[str, T], paths: Iterable[str]) -> dict[str, T]:
    """Returns the old file for each new path that has one."""
    by_likeness = {key: file for path, file in old_files.items() for key in _keys(path)}
    keys = {path: next(filter(by_likeness.__contains__, _keys(path)), None) for path in paths}
    return {path: by_likeness[key] for path, key in keys.items() if key}


def _keys(path: str) -> list[tuple[int, str]]:
    """Lists ways to know a file that has moved or has a new version, the surest first."""
    name = posixpath.basename(path)
    return list(enumerate([path, name, re.sub(r"[0-9]+", "#", name)]))
