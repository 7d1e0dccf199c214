"""Finds the stretches of a target that resemble stretches of a source, with bsdiff4's search."""

import struct
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from bsdiff4 import core

from updater.base.sizes import KIB, MIB

_LARGEST_SEARCH = 2 * MIB + 256 * KIB  # it takes 16 times its source in memory
_WINDOW_SIZE, _MARGIN, _CHUNK_SIZE = 3 * MIB // 2, 128 * KIB, 8 * KIB

# The search takes time in the square of an exact match's length when another, nearly as good, is
# already being followed: hours for the runs of zeros in a partition. So it is shown a target in
# which one byte in this many is wrong. That keeps exact matches short, and moves nothing.
_LONGEST_EXACT_MATCH = 2039
_SPOIL = bytes(byte ^ 0xA5 for byte in range(256))


class Match(NamedTuple):
    """`size` bytes of the target that are mostly equal to as many of the source."""

    target: int
    source: int
    size: int

    @property
    def target_end(self) -> int:
        return self.target + self.size

    @property
    def source_end(self) -> int:
        return self.source + self.size


def find_matches(source: bytes, target: bytes) -> list[Match]:
    """Returns matches in the order of the target, where they do not overlap."""
    if not source or not target:
        return []
    if source == target:
        return [Match(0, 0, len(target))]
    if len(source) <= _LARGEST_SEARCH:
        return _search(source, target)
    return _joined(_search_by_windows(source, target))


def match_pieces(source: bytes, pieces: Sequence[bytes]) -> list[list[Match]]:
    """Finds the matches of each piece, with one search for all."""
    dealt: list[list[Match]] = [[] for _ in pieces]
    starts = list(accumulate(map(len, pieces), initial=0))
    for match in find_matches(source, b"".join(pieces)):
        position = match.target
        while position < match.target_end:
            index = bisect_right(starts, position) - 1
            size = min(match.target_end, starts[index + 1]) - position
            in_source = match.source + position - match.target
            dealt[index].append(Match(position - starts[index], in_source, size))
            position += size
    return dealt


def _search_by_windows(source: bytes, target: bytes) -> Iterator[Match]:
    """Searches for each window of the target in the chunks of the source that resemble it."""
    from updater.patch.anchors import SourceChooser  # numpy

    chooser = SourceChooser(source, _CHUNK_SIZE)
    step = -(-len(target) // -(-len(target) // _WINDOW_SIZE))
    most = min(step * 3 // 2 + _MARGIN, _LARGEST_SEARCH) // _CHUNK_SIZE
    for start in range(0, len(target), step):
        window = target[start : start + step]
        chunks = chooser.choose(window, (start + step / 2) / len(target), most)
        chosen = b"".join(source[n * _CHUNK_SIZE : (n + 1) * _CHUNK_SIZE] for n in chunks)
        for position, offset, left in _search(chosen, window):
            while left:
                index, within = divmod(offset, _CHUNK_SIZE)
                size = min(left, _CHUNK_SIZE - within)
                yield Match(start + position, chunks[index] * _CHUNK_SIZE + within, size)
                position, offset, left = position + size, offset + size, left - size


def _joined(matches: Iterable[Match]) -> list[Match]:
    joined: list[Match] = []
    for match in matches:
        if joined and (joined[-1].target_end, joined[-1].source_end) == match[:2]:
            joined[-1] = joined[-1]._replace(size=joined[-1].size + match.size)
        else:
            joined.append(match)
    return joined


def _search(source: bytes, target: bytes) -> list[Match]:
    spoiled = bytearray(target)
    every = slice(_LONGEST_EXACT_MATCH, None, _LONGEST_EXACT_MATCH)
    spoiled[every] = spoiled[every].translate(_SPOIL)
    control, _, _ = core.diff(source, bytes(spoiled))
    matches = []
    in_target = in_source = 0
    for added, copied, move in struct.iter_unpack("<QQ8s", control):
        if added:
            matches.append(Match(in_target, in_source, added))
        in_target += added + copied
        in_source += added + core.decode_int64(move)
    return matches
