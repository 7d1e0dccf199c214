"""Finds the source blocks that resemble some target blocks, however the bytes have shifted.

Each anchor of the target votes for the source block that has it too.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from otatools.build.image import Image, numbers_in
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.patch.anchors import scan_anchors

Anchors = tuple[NDArray[np.uint64], NDArray[np.uint32]]  # hashes, and the block of each

_FEWEST_ANCHORS, _LEAST_SHARED = 256, 0.01
_WIDEST_GAP = 2  # blocks with no vote between two that have some, and that are taken too


def find_anchors(image: Image, ranges: Ranges) -> Anchors:
    hashes, offsets = scan_anchors(image.read(ranges))
    return hashes, np.fromiter(numbers_in(ranges), np.uint32)[offsets // BLOCK_SIZE]


def have_much_in_common(source: bytes, target: bytes) -> bool:
    """A target that is too short or too uniform to tell counts as having much in common."""
    old, new = (scan_anchors(data)[0] for data in (source, target))
    return len(new) < _FEWEST_ANCHORS or bool(np.isin(new, old).mean() >= _LEAST_SHARED)


class AnchorIndex:
    def __init__(self, parts: Iterable[Anchors]) -> None:
        # No anchor has this hash, and it keeps every search within the array.
        last = np.array([np.iinfo(np.uint64).max], np.uint64), np.zeros(1, np.uint32)
        hashes, blocks = zip(*parts, last, strict=True)
        self._hashes, first = np.unique(np.concatenate(hashes), return_index=True)
        self._blocks = np.concatenate(blocks)[first]

    def resembling(self, anchors: Anchors, most: int) -> tuple[set[int], list[int]]:
        """Finds the target blocks that resemble any, and at most `most` source blocks for them."""
        hashes, blocks = anchors
        places = np.searchsorted(self._hashes, hashes)
        hits = self._hashes[places] == hashes
        votes = Counter(self._blocks[places[hits]].tolist())
        sources = _without_gaps(block for block, _ in votes.most_common(most))
        return set(_without_gaps(blocks[hits].tolist())), sources[:most]


def _without_gaps(blocks: Iterable[int]) -> list[int]:
    ordered = sorted(set(blocks))
    gaps = (range(a + 1, b) for a, b in pairwise(ordered) if b - a <= _WIDEST_GAP + 1)
    return ordered + [block for gap in gaps for block in gap]
