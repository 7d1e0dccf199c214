"""Cuts a changed file that is compressed, or is a program, into what one operation can patch.

A file is a row of units: its blocks or, if EROFS has compressed it, its clusters. Offsets count
the bytes of the expanded file. A piece is some of the new file's units, with those of the old file
that hold the same zip entries, or else the same stretch of it.
"""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from otatools.build.image import Image, numbers_in, ranges_of
from otatools.build.image_files import ImageFile
from updater.base.sizes import KIB, MIB
from updater.block.ranges import BLOCK_SIZE, BlockSet
from updater.patch.contents import DeflateBlock, Member, find_members
from updater.patch.lz4diff_maker import Lz4File

PIECE_SIZE = 3 * MIB
MAX_PROGRAM_SIZE = 16 * MIB  # Zucchini takes it whole, in many times that much memory

_MARGIN = 512 * KIB
_MOST_SOURCE = 2 * MAX_PROGRAM_SIZE


@dataclass(frozen=True)
class Part:
    """Holds one side of a piece. Deflate blocks count bits of the part, expanded."""

    file: ImageFile
    deflates: tuple[DeflateBlock, ...] = ()
    size: int = 0  # expanded


class Units:
    def __init__(self, image: Image, file: ImageFile) -> None:
        self._image, self._file = image, file
        self._blocks = list(numbers_in(file.ranges))
        self._starts: Sequence[int] = range(0, file.ranges.size + 1, BLOCK_SIZE)
        self._places: Sequence[int] = range(len(self._blocks) + 1)
        if clusters := file.clusters:
            self._starts = list(accumulate(map(max, clusters), initial=0))
            self._places = list(accumulate((n // BLOCK_SIZE for n, _ in clusters), initial=0))
        self.count, self.size = len(self._starts) - 1, self._starts[-1]
        self.members: list[Member] = []

    def scan(self) -> None:
        self.members = list(find_members(self.read, self.size))

    def read(self, offset: int, length: int) -> bytes:
        units = self.covering(offset, offset + length)
        file = self.part(units).file
        data = self._image.read(file.ranges)
        data = Lz4File(data, file.clusters, file.zeros_first).data if file.clusters else data
        return data[offset - self._starts[units.start] :][:length]

    def covering(self, start: int, end: int) -> range:
        first = max(bisect_right(self._starts, start) - 1, 0)
        return range(first, min(bisect_left(self._starts, end), self.count))

    def span(self, unit: int) -> tuple[int, int]:
        return self._starts[unit], self._starts[unit + 1]

    def blocks(self, unit: int) -> list[int]:
        return self._blocks[self._places[unit] : self._places[unit + 1]]

    def part(self, units: Sequence[int], deflates: Sequence[DeflateBlock] = ()) -> Part:
        """Keeps those of `deflates`, which are in order, that lie wholly in the units."""
        inside, size = [], 0
        for first, last in ranges_of(units):
            start, end = 8 * self._starts[first], 8 * self._starts[last]
            shift = 8 * size - start
            low, high = (bisect_left(deflates, (bit,)) for bit in (start, end))
            for block in deflates[low:high]:
                if block.end <= end:
                    inside.append(block._replace(start=block.start + shift, end=block.end + shift))
            size += (end - start) // 8
        ranges = ranges_of(block for unit in units for block in self.blocks(unit))
        clusters = tuple(self._file.clusters[unit] for unit in units) if self._file.clusters else ()
        return Part(ImageFile(ranges, clusters, self._file.zeros_first), tuple(inside), size)


class FileChange:
    """Relates the members of two versions of a file, once both are scanned."""

    def __init__(self, old: Units, new: Units) -> None:
        self.old, self.new = old, new
        self._pairs = sorted(_partners(old.members, new.members), key=lambda pair: pair[0].start)
        self._starts = [member.start for member, _ in self._pairs]
        self._reaches = list(accumulate((member.end for member, _ in self._pairs), max))
        before, after = ({_identity(m) for m in side.members} for side in (old, new))
        self._gone = [m for m in old.members if _identity(m) not in after]
        self._changed = [m for m in new.members if _identity(m) not in before]
        self._old_deflates = [block for member in self._gone for block in member.blocks]
        self._new_deflates = [block for member in self._changed for block in member.blocks]

    def streams(self) -> list[range]:
        """Returns the units of each changed deflate block, if there is any to make it from."""
        blocks = self._new_deflates if self._old_deflates else []
        return [self.new.covering(block.start // 8, (block.end + 7) // 8) for block in blocks]

    def programs(self) -> list[range]:
        """Returns the units of each changed program that Zucchini can take."""
        changed = {member for member in self._changed if member.is_program}
        return [
            self.new.covering(new.start, new.end)
            for new, old in self._pairs
            if new in changed and max(new.end - new.start, old.end - old.start) <= MAX_PROGRAM_SIZE
        ]

    def pieces(
        self, units: Sequence[int], whole: Iterable[range], are_programs: bool = False
    ) -> Iterator[tuple[Part, Part]]:
        """Yields both parts of each piece. A piece may grow to keep a span `whole`."""
        slack = MAX_PROGRAM_SIZE if are_programs else _MARGIN
        bad_cuts = BlockSet(sorted((span.start + 1, span.stop) for span in whole if len(span) > 1))
        piece: list[int] = []
        size = 0
        for unit in units:
            if size >= PIECE_SIZE + slack * bad_cuts.touches([(unit, unit + 1)]):
                yield self._parts(piece)
                piece, size = [], 0
            start, end = self.new.span(unit)
            piece.append(unit)
            size += end - start
        if piece:
            yield self._parts(piece)

    def _parts(self, units: list[int]) -> tuple[Part, Part]:
        old, new = self.old, self.new.part(units, self._new_deflates)
        sources: Sequence[int] = range(old.count)
        if old.size > min(2 * new.size + _MARGIN, _MOST_SOURCE):
            spans = [span for run in ranges_of(units) for span in self._sources(*run)]
            found = BlockSet(sorted((r.start, r.stop) for s in spans if (r := old.covering(*s))))
            sources = list(numbers_in(found))[: _MOST_SOURCE // BLOCK_SIZE]
        return old.part(sources, self._old_deflates), new

    def _sources(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        start, end = self.new.span(first)[0], self.new.span(last - 1)[1]
        covered = 0
        low, high = bisect_right(self._reaches, start), bisect_left(self._starts, end)
        for new, old in self._pairs[low:high]:
            if start < new.end:
                covered += min(end, new.end) - max(start, new.start)
                yield _corresponding(start, end, new, old)
        if not covered or end - start - covered > _MARGIN:
            new, old = (Member(b"", 0, side.size, 0) for side in (self.new, self.old))
            yield _corresponding(start, end, new, old)
        elif last == self.new.count:  # a zip's directory
            yield max(member.end for member in self.old.members), self.old.size


def _corresponding(start: int, end: int, new: Member, old: Member) -> tuple[int, int]:
    """Returns the stretch of the old member that lies as far into it, with a margin."""
    scale = (old.end - old.start) / max(new.end - new.start, 1)
    low, high = (old.start + int((at - new.start) * scale) for at in (start, end))
    return max(low - _MARGIN, old.start), min(high + _MARGIN, old.end)


def _identity(member: Member) -> tuple[int, int]:
    return member.crc, member.end - member.start


def _partners(olds: list[Member], news: list[Member]) -> Iterator[tuple[Member, Member]]:
    """Pairs by contents, by name, or by name but for its digits. Namesakes go by their order."""

    def keys(member: Member) -> list[object]:
        return [_identity(member), member.name, (re.sub(rb"[0-9]+", b"", member.name),)]

    by_key: defaultdict[object, list[Member]] = defaultdict(list)
    for old in reversed(olds):
        for key in keys(old):
            by_key[key].append(old)
    for new in news:
        found = [same.pop() if same[1:] else same[0] for k in keys(new) if (same := by_key[k])]
        if found:
            yield new, found[0]
