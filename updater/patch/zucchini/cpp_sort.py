"""Models the order in which C++'s std::sort leaves equal keys.

Zucchini sorts equivalences by their old offset alone. When a run is copied twice, whichever copy
lands first decides where its targets are thought to go, and every later correction depends on
that. The sort is not stable, so a patch silently depends on the C++ library that made it. The
three that do make patches are modelled here, and the target's CRC tells which was used.

Each is a quicksort that finishes short ranges with a stable sort and deep ones with a heapsort.
They differ in the pivot, and in where keys equal to it go.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple


class _Key(int):
    """This is a key that remembers where it started."""

    origin: int


class _Range(NamedTuple):
    start: int
    end: int
    leftmost: bool = False


class Library(NamedTuple):
    longest_stable: int
    partition: Callable[[list[_Key], _Range], list[_Range]]  # Gives the ranges left to sort.
    depth_per_doubling: int = 2
    heap_prefers_right: bool = False


def sorted_order(values: Sequence[int], library: Library) -> list[int]:
    """Returns the indices of `values`, in the order that the library would sort them into."""
    keys = [_Key(value) for value in values]
    for origin, key in enumerate(keys):
        key.origin = origin
    max_depth = library.depth_per_doubling * (len(keys).bit_length() - 1)
    pending = [(_Range(0, len(keys), leftmost=True), 0)]
    while pending:
        span, depth = pending.pop()
        if span.end - span.start <= library.longest_stable:
            _sort_range(keys, span.start, span.end)
        elif depth == max_depth:
            part = slice(span.start, span.end)
            keys[part] = _heapsort(keys[part], library.heap_prefers_right)
        else:
            pending += [(part, depth + 1) for part in library.partition(keys, span)]
    return [key.origin for key in keys]


def _sort_range(keys: list[_Key], start: int, end: int) -> None:
    keys[start:end] = sorted(keys[start:end])


def _sort_places(keys: list[_Key], *places: int) -> bool:
    """Sorts the keys at these places among themselves, and tells whether any moved."""
    before = [keys[place] for place in places]
    after = sorted(before)
    for place, key in zip(places, after, strict=True):
        keys[place] = key
    return before != after


def _swap(keys: list[_Key], a: int, b: int) -> None:
    keys[a], keys[b] = keys[b], keys[a]


def _hoare(
    keys: list[_Key], start: int, end: int, left_below: int, right_from: int
) -> tuple[int, dict[int, int]]:
    """Swaps keys that are on the wrong side. Gives the cut, and where each left one went."""
    left, right = start, end - 1
    swaps: dict[int, int] = {}
    while True:
        while left <= right and keys[left] < left_below:
            left += 1
        while left <= right and keys[right] >= right_from:
            right -= 1
        if left >= right:
            return left, swaps
        keys[left], keys[right] = keys[right], keys[left]
        swaps[left] = right
        left, right = left + 1, right - 1


def _heapsort(heap: list[_Key], prefer_right: bool) -> list[_Key]:
    def sink(hole: int, size: int) -> None:
        key = heap[hole]
        while (child := 2 * hole + 1) < size:
            child += child + 1 < size and heap[child] < heap[child + 1] + prefer_right
            if heap[child] < key:
                break
            heap[hole], hole = heap[child], child
        heap[hole] = key

    for parent in reversed(range(len(heap) // 2)):
        sink(parent, len(heap))
    for size in reversed(range(1, len(heap))):
        _swap(heap, 0, size)
        sink(0, size)
    return heap


def _try_insertion(keys: list[_Key], span: _Range) -> bool:
    """Tries insertion sort as libc++ does, and gives up after eight misplaced keys."""
    start, end, _ = span
    if end - start > 5:
        highest = max(keys[start : start + 3])
        misplaced = (
            place
            for place in range(start + 3, end)
            if keys[place] < (highest := max(highest, keys[place]))
        )
        end = next(islice(misplaced, 7, None), end - 1) + 1
    _sort_range(keys, start, end)
    return end == span.end


def _libcxx_8(keys: list[_Key], span: _Range) -> list[_Range]:
    start, end, _ = span
    half = (end - start) // 2
    middle = start + half
    samples = [start + half // 2, middle, middle + half // 2] if half >= 500 else [middle]
    moved = _sort_places(keys, start, *samples, end - 1)
    pivot = keys[middle]
    cut, swaps = _hoare(keys, start, end, pivot, pivot)
    if cut == start:
        return [_Range(_hoare(keys, start, end, pivot + 1, pivot + 1)[0], end)]
    if keys[cut] > pivot:
        _swap(keys, cut, swaps.get(middle, middle))
        moved = True
    parts = [_Range(start, cut), _Range(cut + 1, end)]
    return [part for part in parts if moved or swaps or not _try_insertion(keys, part)]


def _libcxx_19(keys: list[_Key], span: _Range) -> list[_Range]:
    start, end, leftmost = span
    middle = (start + end) // 2
    if end - start > 128:
        for step, centre in enumerate([middle, middle - 1, middle + 1]):
            _sort_places(keys, start + step, centre, end - 1 - step)
        _sort_places(keys, middle - 1, middle, middle + 1)
        _swap(keys, start, middle)
    else:
        _sort_places(keys, middle, start, end - 1)
    repeated = not leftmost and keys[start - 1] == keys[start]
    bound = keys[start] + repeated
    cut, swaps = _hoare(keys, start + 1, end, bound, bound)
    _swap(keys, start, cut - 1)
    if repeated:
        return [_Range(cut, end)]
    parts = [_Range(start, cut - 1), _Range(cut, end)]
    parts = [part for part in parts if swaps or not _try_insertion(keys, part)]
    return [part._replace(leftmost=leftmost) for part in parts[:1]] + parts[1:]


def _libstdcxx(keys: list[_Key], span: _Range) -> list[_Range]:
    start, end, _ = span
    a, b, c = start + 1, (start + end) // 2, end - 1
    low, high = (a, b) if keys[a] < keys[b] else (b, a)
    _swap(keys, start, high if keys[high] < keys[c] else c if keys[low] < keys[c] else low)
    cut, _ = _hoare(keys, start + 1, end, keys[start], keys[start] + 1)
    return [_Range(start, cut), _Range(cut, end)]


LIBRARIES = (
    # Android's own libc++, as in Android 13 and 14. It has no heapsort, so the depth is our
    # guard against hostile keys.
    Library(30, _libcxx_8, depth_per_doubling=16),
    Library(23, _libcxx_19),  # The libc++ that comes with a recent Clang.
    Library(16, _libstdcxx, heap_prefers_right=True),  # Tools built with GCC.
)
