"""The disassemblers share these array operations. Every number is an int64."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from updater.errors import PatchError

Image = NDArray[np.uint8]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

UINT32 = 0xFFFFFFFF
INVALID = 0xFFFFFFFE  # No offset or address. Some writers store it, so the value matters.
OFFSET_BOUND = 0x7FFFFFFF


def damaged(cause: str) -> PatchError:
    return PatchError(f"the Zucchini patch is damaged: {cause}")


def read(image: Image, offsets: Ints, width: int, signed: bool = False) -> Ints:
    """Returns the little-endian integer at each offset."""
    return _integers(image, offsets, width, signed)[offsets].astype(np.int64)


def write(image: Image, offsets: Ints, width: int, values: Ints) -> None:
    _integers(image, offsets, width, signed=False)[offsets] = values


def _integers(image: Image, offsets: Ints, width: int, signed: bool) -> NDArray[np.integer]:
    """Returns a view with an integer at every byte, once `offsets` are known to lie in it."""
    count = max(len(image) - width + 1, 0)
    if len(offsets) and offsets.max() >= count:
        raise damaged(f"a reference at {offsets.max()} leaves its element of {len(image)} bytes")
    return np.ndarray(count, f"<{'i' if signed else 'u'}{width}", image, strides=(1,))


def fits_signed(values: Ints, bits: int) -> Mask:
    return (values >= -(1 << bits - 1)) & (values < 1 << bits - 1)


def join(parts: list[Ints]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *parts])


def columns(rows: Sequence[Sequence[int]], count: int) -> Ints:
    """Returns an array for each of the `count` columns, even with no rows."""
    return np.array(rows, np.int64).reshape(-1, count).T.copy()


def distinct(values: Ints) -> Ints:
    """Sorts and drops repeats, several times quicker than np.unique."""
    values = np.sort(values)
    return values.compress(np.diff(values, prepend=-1) != 0)


def ranges(starts: Ints, counts: Ints, step: int = 1) -> Ints:
    """Returns, in one array, `count` numbers `step` apart from each start."""
    before = np.cumsum(counts) - counts
    return np.repeat(starts - step * before, counts) + np.arange(0, step * int(counts.sum()), step)


def follow(successors: Ints, starts: Ints) -> Ints:
    """Returns every node on the chains from `starts`, sorted. A chain ends at len(successors).

    Each round doubles the length of a jump, so a chain of n nodes takes log n rounds.
    """
    end = len(successors)
    jumps = np.append(successors, end).astype(np.int32)
    reached = starts
    while True:
        further = jumps[reached]
        further = further[further < end]
        if not len(further):
            return np.sort(reached)
        reached = np.concatenate([reached, further])
        jumps = jumps.take(jumps)


def without_overlaps(starts: Ints, ends: Ints) -> Ints:
    """Returns the indices of the sorted spans that a scan keeps if it resumes after each."""
    reach = np.maximum.accumulate(np.append(0, ends))[:-1]
    unchallenged = starts >= reach
    successors = np.searchsorted(starts, ends)
    successors[np.append(unchallenged, True)[successors]] = len(starts)
    return follow(successors, np.flatnonzero(unchallenged))


class Spans:
    """Holds ranges sorted by their start, for finding the one that holds each of many values."""

    def __init__(self, starts: Ints, ends: Ints) -> None:
        self._starts = starts
        self._ends = np.append(ends, -1 << 63)  # What index -1 finds: nothing lies below it.

    def find(self, values: Ints) -> tuple[Ints, Mask]:
        """Finds the last range to start at or before each value, and whether it holds it."""
        index = np.searchsorted(self._starts, values, "right") - 1
        return index, values < self._ends[index]
