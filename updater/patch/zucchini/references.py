"""Aims the references that an element copied at their new targets.

Kinds of reference that point at the same sort of thing share a pool. A pool's new targets are the
old ones that were copied, plus some from the patch, in sorted order. For each copied reference the
patch says how many places in that order its target is from the one nearest to the obvious guess.
"""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from updater.patch.zucchini.arrays import Ints, damaged, distinct, join, ranges
from updater.patch.zucchini.container import Element, Equivalences
from updater.patch.zucchini.projection import Projection


class Kind(NamedTuple):
    """Holds the old element's references of one kind, and how to write them in the new."""

    pool: int
    width: int  # in bytes
    locations: Ints
    targets: Ints
    write: Callable[[Ints, Ints], None]  # Takes new locations and new targets.


def correct_references(kinds: Iterable[Kind], element: Element, projection: Projection) -> None:
    """`kinds` come in the order of the patch, which is by pool."""
    deltas = element.reference_deltas
    for number, group in groupby(kinds, lambda kind: kind.pool):
        members = list(group)
        copied = projection.copied(distinct(join([kind.targets for kind in members])))
        pool = distinct(np.append(copied, element.extra_targets.get(number, copied[:0])))
        for kind in members:
            locations, old_targets = copied_references(kind, element.equivalences, len(deltas))
            if not len(locations):
                continue
            keys = nearest(pool, projection.guess(old_targets)) + deltas[: len(locations)]
            deltas = deltas[len(locations) :]
            if keys.min() < 0 or keys.max() >= len(pool):
                raise damaged(f"a reference aims outside pool {number} (Invalid reference_delta)")
            kind.write(locations, pool[keys])
    if len(deltas):
        raise damaged(f"it corrects {len(deltas)} more references than its source has")


def copied_references(kind: Kind, runs: Equivalences, limit: int) -> tuple[Ints, Ints]:
    """Returns the new location and the old target of each copy of a reference."""
    first = np.searchsorted(kind.locations, runs.old)
    counts = np.searchsorted(kind.locations, runs.old + runs.length) - first
    if counts.sum() > limit:
        raise damaged("it corrects fewer references than its source has")
    index = ranges(first, counts)
    return kind.locations[index] + np.repeat(runs.new - runs.old, counts), kind.targets[index]


def nearest(pool: Ints, offsets: Ints) -> Ints:
    """Returns the index of the target nearest to each offset; the lower one of two as near."""
    return np.searchsorted((pool[:-1] + pool[1:]) // 2, offsets)
