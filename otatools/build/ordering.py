"""Orders the transfers of an update in place, so that few sources need saving first.

A transfer must run before any that overwrites its source. Those needs form cycles, and each need
that the order breaks costs a stash. The least costly order is NP-hard to find, so this is greedy,
after Eades, Lin and Smyth: what harms nobody goes next, what nobody can harm goes last, and
otherwise the transfer that saves the most for what it costs.
"""

import heapq
from collections import Counter
from collections.abc import Sequence

from otatools.build.image import numbers_in
from otatools.build.matching import Pair


def writers_by_block(pairs: Sequence[Pair]) -> dict[int, int]:
    return {block: index for index, pair in enumerate(pairs) for block in numbers_in(pair.target)}


def order_transfers(pairs: Sequence[Pair]) -> list[Pair]:
    graph = _Graph(pairs)
    first: list[Pair] = []
    last: list[Pair] = []
    heap = [graph.rank(index) for index in range(len(pairs))]
    heapq.heapify(heap)
    while heap:
        rank = heapq.heappop(heap)
        kind, _, index = rank
        if index in graph.placed or rank != graph.rank(index):
            continue
        (last if kind == _SAFE else first).append(pairs[index])
        for neighbour in graph.place(index, at_front=kind != _SAFE):
            heapq.heappush(heap, graph.rank(neighbour))
    return first + last[::-1]


_HARMLESS, _SAFE, _IN_A_CYCLE = range(3)


class _Graph:
    """All weights are in blocks, and count only the transfers that have no place yet."""

    def __init__(self, pairs: Sequence[Pair]) -> None:
        self.placed: set[int] = set()
        writer_of = writers_by_block(pairs)
        self._writers: list[Counter[int]] = []  # of each transfer's source
        self._readers: list[Counter[int]] = [Counter() for _ in pairs]  # of its target
        for reader, pair in enumerate(pairs):
            writers = Counter(writer_of.get(block, reader) for block in numbers_in(pair.source))
            del writers[reader]
            self._writers.append(writers)
            for writer, blocks in writers.items():
                self._readers[writer][reader] = blocks
        self._harm = [readers.total() for readers in self._readers]
        self._risk = [writers.total() for writers in self._writers]
        self._stashed = [0] * len(pairs)

    def rank(self, index: int) -> tuple[int, int, int]:
        harm, risk, stashed = self._harm[index], self._risk[index], self._stashed[index]
        if not harm:
            return _HARMLESS, -stashed, index
        if not risk and not stashed:
            return _SAFE, 0, index
        return _IN_A_CYCLE, harm - risk - 2 * stashed, index

    def place(self, index: int, at_front: bool) -> set[int]:
        """Returns the transfers whose rank this changes."""
        self.placed.add(index)
        for writer, blocks in self._writers[index].items():
            self._harm[writer] -= blocks
        for reader, blocks in self._readers[index].items():
            self._risk[reader] -= blocks
            self._stashed[reader] += blocks * at_front
        return {*self._writers[index], *self._readers[index]} - self.placed
