"""Works out where an offset of the old element went in the new one.

Old bytes may be copied more than once, but each must have one destination. So where equivalences
overlap in the old element, the longer keeps the shared part, or else the one that sorts first.
"""

from collections.abc import Iterator

import numpy as np

from updater.patch.zucchini.arrays import OFFSET_BOUND, Ints, Spans, columns, distinct
from updater.patch.zucchini.container import Equivalences
from updater.patch.zucchini.cpp_sort import Library, sorted_order

_Run = tuple[int, int, int]  # Its start and end in the old element, and how far it moves.


def repeats_a_run(equivalences: Equivalences) -> bool:
    """Only then does the manner of sorting matter."""
    return len(distinct(equivalences.old << 32 | equivalences.length)) < len(equivalences.old)


class Projection:
    def __init__(
        self, equivalences: Equivalences, old_size: int, new_size: int, library: Library
    ) -> None:
        old, new, length = equivalences
        has_ties = repeats_a_run(equivalences)
        order = sorted_order(old.tolist(), library) if has_ties else np.argsort(old)
        runs = np.column_stack([old, old + length, new - old])[order]
        starts, ends, self._moves = columns(list(_disjoint(runs.tolist())), 3)
        self._spans = Spans(starts, ends)
        self._midpoints = (ends[:-1] + starts[1:] + 1) // 2
        self._old_size, self._new_size = old_size, new_size

    def copied(self, offsets: Ints) -> Ints:
        """Returns the new places of the offsets that were copied."""
        run, inside = self._spans.find(offsets)
        moves: Ints = self._moves[run[inside]]
        return offsets[inside] + moves

    def guess(self, offsets: Ints) -> Ints:
        """Moves each offset like the run nearest to it, or, if past the end, like the end."""
        run = np.searchsorted(self._midpoints, offsets, "right")
        within = np.clip(offsets + self._moves[run], 0, self._new_size - 1)
        beyond = np.minimum(offsets - self._old_size + self._new_size, OFFSET_BOUND - 1)
        return np.where(offsets < self._old_size, within, beyond)


def _disjoint(runs: list[_Run]) -> Iterator[_Run]:
    pending = [run for run in reversed(runs) if run[1] > run[0]]
    while pending:
        start, end, move = pending.pop()
        trimmed: list[_Run] = []
        while pending and pending[-1][0] < end:
            rival_start, rival_end, rival_move = pending[-1]
            if rival_end - rival_start > end - start:
                end, trimmed = rival_start, []
                break
            pending.pop()
            if rival_end > end:
                trimmed.append((end, rival_end, rival_move))
        pending += reversed(trimmed)
        if end > start:
            yield start, end, move
