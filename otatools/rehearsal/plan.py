"""Which mishaps to try, by a seeded choice.

Every point gets one cut before any gets a second, and no two cuts leave the same device.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from random import Random
from typing import TypeVar

from otatools.rehearsal.mishaps import Cut, PowerCut, StorageFault
from updater.device.virtual.power.cuts import CutMode, Timeline
from updater.device.virtual.power.faults import Fault

T = TypeVar("T")

CUT_AGAIN_ONE_IN = 5
# A missing barrier shows when a later change lasts and an earlier one does not.
_MODE_WEIGHTS = {
    CutMode.LOST: 8.0,
    CutMode.NEWEST: 8.0,
    CutMode.NAMES: 3.0,
    CutMode.TORN: 3.0,
    CutMode.MIXED: 3.0,
    CutMode.KEPT: 1.0,
}


def power_cuts(scenario: str, timeline: Timeline, asked_at: int, seed: int) -> Iterator[PowerCut]:
    """Yields every cut, in such an order that the first N are a fair sample."""
    random = Random(f"{seed}:{scenario}")
    points = _spread(timeline, timeline.points(), random)
    modes: dict[int, Iterator[CutMode]] = {}
    seen: set[int] = set()
    for _, point in itertools.product(CutMode, points):
        if point not in modes:
            modes[point] = iter(_shuffled(_MODE_WEIGHTS, random))
        for cut in (Cut(point, mode) for mode in modes[point]):
            survivors = timeline.survivors(point, cut.mode, cut.random(seed))
            # The same storage is judged more strictly once the request has been made.
            if (state := hash((point >= asked_at, *survivors))) not in seen:
                seen.add(state)
                yield PowerCut(scenario, cut, picks_second=len(seen) % CUT_AGAIN_ONE_IN == 0)
                break


def one_cut(timeline: Timeline, random: Random) -> Cut | None:
    points = _spread(timeline, timeline.points(), random)
    return Cut(points[0], _shuffled(_MODE_WEIGHTS, random)[0]) if points else None


def storage_faults(scenario: str, timeline: Timeline, seed: int) -> Iterator[StorageFault]:
    """Yields each fault at each step, barriers included, in such an order as `power_cuts`."""
    random = Random(f"{seed}:{scenario}")
    points = _spread(timeline, sorted({entry.step + 1 for entry in timeline.entries}), random)
    faults = {point: random.sample(list(Fault), len(Fault)) for point in points}
    for turn, point in itertools.product(range(len(Fault)), points):
        yield StorageFault(scenario, point, faults[point][turn])


def _spread(timeline: Timeline, points: Sequence[int], random: Random) -> list[int]:
    """Shuffles so that one line with many writes does not crowd out the many with a few."""
    activities = {point: timeline.entries[point - 1].activity for point in points}
    counts = Counter(activities.values())
    return _shuffled({point: counts[doing] ** -0.5 for point, doing in activities.items()}, random)


def _shuffled(weights: Mapping[T, float], random: Random) -> list[T]:
    """Shuffles so that a heavier item is likelier to come early."""
    return sorted(weights, key=lambda item: random.expovariate(weights[item]))
