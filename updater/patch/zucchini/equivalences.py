"""Finds the runs that a Zucchini element copies.

bsdiff's search looks at both programs with their references blanked out. What it finds is then cut
down to what Android's own maker could have written, which is all that its applier is known to take:
a run holds whole references, of the same kinds on both sides, and no two start at the same byte.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from updater.errors import PatchError
from updater.patch.bsdiff_matches import Match
from updater.patch.zucchini.arrays import Image, columns
from updater.patch.zucchini.container import Equivalences
from updater.patch.zucchini.references import Kind

_INSIDE = 0xFF  # the role of a reference's bytes after the first
_BLANK = 0x5B
_COST_OF_A_CHANGE, _COST_OF_A_RUN = 2.5, 24  # in bytes that are not copied


class Blanked:
    """Holds a program without its references, and the role of each byte and of the end."""

    def __init__(self, image: Image, kinds: Sequence[Kind] = ()) -> None:
        self.roles = np.zeros(len(image) + 1, np.uint8)
        blanked = image.copy() if kinds else image
        for number, kind in enumerate(kinds, 1):
            for place in range(kind.width):
                self.roles[kind.locations + place] = _INSIDE if place else number
                blanked[kind.locations + place] = _BLANK + number
        if np.count_nonzero(self.roles) != sum(k.width * len(k.locations) for k in kinds):
            raise PatchError("the references of a program overlap")
        self.data = blanked.tobytes()


def equivalences_of(old: Blanked, new: Blanked, matches: Iterable[Match]) -> Equivalences:
    before, after = (np.frombuffer(one.data, np.uint8) for one in (old, new))
    roles, starts, rows = new.roles.data, set(), []
    for start, end, shift in _alike(old, new, matches):
        while start < end and (roles[start] == _INSIDE or start + shift in starts):
            start += 1
        while start < end and roles[end] == _INSIDE:
            end -= 1
        changes = np.count_nonzero(before[start + shift : end + shift] != after[start:end])
        if end - start - changes * _COST_OF_A_CHANGE >= _COST_OF_A_RUN:
            starts.add(start + shift)
            rows.append((start + shift, start, end - start))
    return Equivalences(*columns(rows, 3))


def _alike(old: Blanked, new: Blanked, matches: Iterable[Match]) -> Iterator[tuple[int, int, int]]:
    """Yields the parts of the matches where the roles agree, and how far off the source is."""
    for target, source, size in matches:
        differ = old.roles[source : source + size] != new.roles[target : target + size]
        start = target
        for end in [*(np.flatnonzero(differ) + target).tolist(), target + size]:
            if end - start >= _COST_OF_A_RUN:
                yield start, end, source - target
            start = end + 1
