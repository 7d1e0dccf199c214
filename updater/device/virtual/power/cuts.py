"""What is on storage after a power cut: the model, with no I/O.

Point N is the moment when N operations have been issued. A change that a barrier has covered by
then is on storage. What becomes of the others, the pending ones, is the cut's mode. An indivisible
step has no point inside it, and what it leaves pending is kept or lost as a whole.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from enum import StrEnum
from random import Random
from typing import NamedTuple

from updater.base.sizes import SECTOR_SIZE
from updater.device.virtual.power.recording import BARRIERS, RecordedOperation
from updater.device.virtual.store import Kind

_MOST_TEARS = 4  # in one write


class CutMode(StrEnum):
    LOST = "lost"  # nothing pending reaches storage
    NEWEST = "newest"  # only the last change does: it overtakes all that should come before it
    NAMES = "names"  # names, attributes and truncations do, and no data
    TORN = "torn"  # all do, but of the last write only some sectors
    MIXED = "mixed"  # each is lost, kept or torn, and they arrive in any order
    KEPT = "kept"  # all do, as if the program had only been killed


class Piece(NamedTuple):
    """Marks some bytes of a change, counted from its start."""

    entry: int
    start: int
    end: int


class Timeline:
    def __init__(self, entries: Sequence[RecordedOperation]) -> None:
        self.entries = entries
        self._lasting_from = _lasting_from(entries)

    def points(self) -> list[int]:
        """Lists the moments that differ: after each step that changes anything or makes it last."""
        entries, telling = self.entries, set(self._lasting_from.values())
        steps = {
            entry.step
            for index, entry in enumerate(entries)
            if entry.kind not in BARRIERS or index + 1 in telling
        }
        ends = {entry.step: index + 1 for index, entry in enumerate(entries)}
        return sorted(ends[step] for step in steps)

    def pending(self, point: int) -> list[int]:
        return [index for index, lasts in self._lasting_from.items() if index < point < lasts]

    def survivors(self, point: int, mode: CutMode, random: Random) -> list[Piece]:
        """Returns what reaches storage, in order."""
        lasting = [index for index, lasts in self._lasting_from.items() if lasts <= point]
        grouped = itertools.groupby(self.pending(point), lambda index: self.entries[index].step)
        kept = self._chosen([list(step) for _, step in grouped], mode, random)
        pieces = [*map(self._whole, lasting), *kept]
        if mode is not CutMode.MIXED:
            return sorted(pieces)
        # Records keep their order in the journal; the model reorders them by losing some.
        records = sorted(piece for piece in pieces if self._kind(piece.entry) is Kind.APPEND)
        return records + [piece for piece in pieces if self._kind(piece.entry) is not Kind.APPEND]

    def _chosen(self, steps: list[list[int]], mode: CutMode, random: Random) -> list[Piece]:
        torn: list[list[int]] = []
        if mode is CutMode.LOST:
            steps = []
        elif mode is CutMode.NEWEST:
            steps = steps[-1:]
        elif mode is CutMode.NAMES:
            steps = [step for step in steps if not any(map(self._is_data, step))]
        elif mode is CutMode.TORN:
            torn = [step for step in steps if self._can_tear(step)][-1:]
        elif mode is CutMode.MIXED:
            share = random.choice([0.2, 0.5, 0.8])
            steps = [step for step in steps if random.random() < share]
            random.shuffle(steps)
            torn = [step for step in steps if self._can_tear(step) and random.random() < 0.3]
        tearing = {step[0] for step in torn}
        return [
            piece
            for index in itertools.chain.from_iterable(steps)
            for piece in (self._torn(index, random) if index in tearing else [self._whole(index)])
        ]

    def _torn(self, index: int, random: Random) -> list[Piece]:
        """Returns every other run of sectors, starting with the first or the second."""
        borders = self._borders(index)
        tears = random.sample(borders, random.randint(1, min(len(borders), _MOST_TEARS)))
        runs = list(itertools.pairwise([0, *sorted(tears), self.entries[index].length]))
        return [Piece(index, *run) for run in runs[random.randrange(2) :: 2]]

    def _borders(self, index: int) -> range:
        entry = self.entries[index]
        return range(SECTOR_SIZE - entry.offset % SECTOR_SIZE, entry.length, SECTOR_SIZE)

    def _can_tear(self, step: list[int]) -> bool:
        index = step[0]
        stands_alone = not self.entries[index].step_label
        return stands_alone and self._is_data(index) and bool(self._borders(index))

    def _is_data(self, index: int) -> bool:
        return self._kind(index) in (Kind.WRITE, Kind.ZERO)

    def _kind(self, index: int) -> Kind:
        return self.entries[index].kind

    def _whole(self, index: int) -> Piece:
        return Piece(index, 0, self.entries[index].length)


def _lasting_from(entries: Sequence[RecordedOperation]) -> dict[int, int]:
    """Finds, for each change, the first point at which it is sure to be on storage."""
    never = len(entries) + 1
    lasting: dict[int, int] = {}
    waiting: defaultdict[str, list[int]] = defaultdict(list)
    for index, entry in enumerate(entries):
        if entry.kind not in BARRIERS:
            lasting[index] = never
            waiting[entry.scope].append(index)
        if entry.kind is Kind.SYNC_BELOW:
            covered = [scope for scope in waiting if scope.startswith(entry.scope)]
        else:
            covered = [entry.scope] if entry.kind in (Kind.SYNC, Kind.REPLACE) else []
        for scope in covered:
            lasting.update(dict.fromkeys(waiting.pop(scope, ()), index + 1))
    return lasting
