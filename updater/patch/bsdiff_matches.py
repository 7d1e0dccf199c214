"""Finding the stretches of a target that resemble stretches of a source, with bsdiff4's search."""

import struct
from typing import NamedTuple

from bsdiff4 import core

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
    """Matches in the order of the target, where they do not overlap."""
    if not source or not target:
        return []
    if source == target:
        return [Match(0, 0, len(target))]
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
