"""Runs of 4 KiB blocks: as a transfer list writes them, and as sets.

"4,10,12,0,3" is a count of numbers, then the runs 10-11 and 0-2. Their order is that of the data.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Self

from edify.text import printable
from updater.errors import PackageError

BLOCK_SIZE = 4096
MAX_BLOCK = 2**31 - 1
MAX_RUNS = 1_000_000

Run = tuple[int, int]  # the first block, and the one after the last

_NUMBERS = re.compile(r"[0-9]{1,10}(?:,[0-9]{1,10})*+")
_RUNS_SHOWN = 6


class Ranges:
    __slots__ = ("_end", "blocks", "runs")

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self.runs = tuple(runs)
        self.blocks = self._end = 0
        for start, end in self.runs:
            self.blocks += end - start
            if end > self._end:
                self._end = end

    @classmethod
    def parse(cls, text: str) -> Self:
        if text.count(",") > 2 * MAX_RUNS:
            raise _malformed(text, f"it has more than the limit of {MAX_RUNS} runs")
        if not _NUMBERS.fullmatch(text):
            raise _malformed(text, "it must be whole numbers, none negative, with commas between")
        count, *numbers = map(int, text.split(","))
        if count != len(numbers):
            raise _malformed(text, f"it announces {count} numbers and has {len(numbers)}")
        if not count or count % 2:
            raise _malformed(text, "its numbers must come in pairs, at least one")
        runs = list(zip(numbers[::2], numbers[1::2], strict=True))
        for start, end in runs:
            if start >= end:
                raise _malformed(text, f"the run from {start} to {end} is empty or negative")
            if end > MAX_BLOCK:
                raise _malformed(text, f"block {end} is past the limit of {MAX_BLOCK}")
        return cls(runs)

    @property
    def size(self) -> int:
        return self.blocks * BLOCK_SIZE

    @property
    def reach(self) -> int:
        """Returns the size in bytes of the smallest partition that has every block."""
        return self._end * BLOCK_SIZE

    def spans(self, most: int | None = None) -> Iterator[tuple[int, int]]:
        """Yields the offset and length in bytes of each run, cut into pieces of at most `most`."""
        for start, end in self.runs:
            first, last = start * BLOCK_SIZE, end * BLOCK_SIZE
            step = most or last - first
            for offset in range(first, last, step):
                yield offset, min(step, last - offset)

    def describe(self) -> str:
        words = [
            str(start) if end == start + 1 else f"{start}-{end - 1}"
            for start, end in self.runs[:_RUNS_SHOWN]
        ]
        more = f" and more ({self.blocks} in all)" if len(self.runs) > _RUNS_SHOWN else ""
        return f"block{'s' * (self.blocks != 1)} {', '.join(words)}{more}"

    def __iter__(self) -> Iterator[Run]:
        return iter(self.runs)

    def __bool__(self) -> bool:
        return bool(self.runs)

    def __str__(self) -> str:
        return ",".join([str(2 * len(self.runs)), *(f"{start},{end}" for start, end in self.runs)])


class BlockSet:
    """The set is held as the sorted blocks at which membership flips."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self._edges: list[int] = []
        self.add(runs)

    def add(self, runs: Iterable[Run]) -> None:
        edges = self._edges
        for start, end in runs:
            low, high = bisect_left(edges, start), bisect_right(edges, end)
            edges[low:high] = [start][low % 2 :] + [end][high % 2 :]

    def touches(self, runs: Iterable[Run]) -> bool:
        for start, end in runs:
            index = bisect_right(self._edges, start)
            if index % 2 or index < bisect_left(self._edges, end):
                return True
        return False

    def inside(self, runs: Iterable[Run]) -> Iterator[Run]:
        """Yields the parts of `runs` that are in the set."""
        return ((start, end) for start, end, member in self.cut(runs) if member)

    def outside(self, runs: Iterable[Run]) -> Iterator[Run]:
        return ((start, end) for start, end, member in self.cut(runs) if not member)

    def cut(self, runs: Iterable[Run]) -> Iterator[tuple[int, int, bool]]:
        """Splits `runs` at the set's edges, and says of each part whether it is in the set."""
        edges = self._edges
        for start, end in runs:
            index = bisect_right(edges, start)
            while index < len(edges) and edges[index] < end:
                yield start, edges[index], bool(index % 2)
                start, index = edges[index], index + 1
            yield start, end, bool(index % 2)

    def __iter__(self) -> Iterator[Run]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)


def _malformed(text: str, problem: str) -> PackageError:
    return PackageError(f'failed to parse the range set "{printable(text[:60])}": {problem}')
