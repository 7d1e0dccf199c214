"""Finds anchors, by which data is known again however its bytes have shifted.

An anchor is a window of 16 bytes whose hash starts with a certain byte. That depends on content
alone, so the same data has the same anchors at any offset, about 16 in every 4 KiB.
"""

import numpy as np
from numpy.typing import NDArray

from updater.base.sizes import MIB

_FIRST, _SECOND = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)
_TOP_BYTE, _MARK = np.uint64(56), np.uint64(0x5A)
_WORD = 8
_WEIGHTS = 1, 2, 4, 16, 4, 2, 1  # of a chunk, in the middle, and of its neighbours


def scan_anchors(data: bytes) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
    """Returns the distinct anchors, sorted, and an offset of each."""
    data = data.ljust(2 * _WORD)
    hashes, offsets = [], []
    for start in range(0, len(data) - 2 * _WORD + 1, MIB):
        for first in range(start, start + _WORD):
            count = min(len(data) - first, MIB + _WORD) // _WORD
            words = np.frombuffer(data, "<u8", count, first)
            mixed = words[:-1] * _FIRST + words[1:] * _SECOND
            found = np.flatnonzero(mixed >> _TOP_BYTE == _MARK)
            hashes.append(mixed[found])
            offsets.append(found * _WORD + first)
    distinct, index = np.unique(np.concatenate(hashes), return_index=True)
    return distinct, np.concatenate(offsets)[index]


class SourceChooser:
    """Picks the chunks of a large source in which to search for a piece of the target."""

    def __init__(self, source: bytes, chunk_size: int) -> None:
        self._hashes, offsets = scan_anchors(source)
        self._chunks, self._count = offsets // chunk_size, -(-len(source) // chunk_size)

    def choose(self, piece: bytes, place: float, most: int) -> list[int]:
        """Returns chunks that share anchors with the piece, and then their neighbours, in order.

        `place` says how far into the target the piece lies, which decides if nothing else does.
        """
        shared = np.isin(self._hashes, scan_anchors(piece)[0], assume_unique=True)
        votes = np.bincount(self._chunks[shared], minlength=self._count).astype(float)
        # A convolution, written out because a ramdisk's numpy has no BLAS.
        padded = np.pad(np.sqrt(votes), len(_WEIGHTS) // 2)
        nearby = np.sum([w * padded[at : at + self._count] for at, w in enumerate(_WEIGHTS)], 0)
        distances = abs(np.arange(self._count) / self._count - place)
        return sorted(np.lexsort((distances, -nearby))[:most].tolist())
