"""Finds the instructions of all the methods of a DEX file at once.

A method's instructions end at its first table (switch cases or array data) that an earlier
instruction points to, or at the first one that makes no sense.
"""

import numpy as np

from updater.patch.zucchini.arrays import Image, Ints, follow, read

# An instruction's length in 16-bit units, by opcode. Unused opcodes have 0.
_UNITS = np.array(
    list(
        "11231231231111111112322352232112"  # 0x00
        "21223331123332222222222222222200"  # 0x20
        "00002222222222222222222222222222"  # 0x40
        "22222222222222333330333330011111"  # 0x60
        "11111111111111112222222222222222"  # 0x80
        "22222222222222221111111111111111"  # 0xA0
        "11111111111111112222222222222222"  # 0xC0
        "22200000000000000000000000443322"  # 0xE0
    ),
    np.int64,
)
_POINTS_TO_TABLE = [0x26, 0x2B, 0x2C]  # fill-array-data, packed-switch, sparse-switch


def instructions(image: Image, starts: Ints, ends: Ints) -> Ints:
    """Returns the offset of each instruction of the methods with these bounds."""
    starts, ends = starts[starts < ends], ends[starts < ends]
    if not len(starts):
        return starts
    offsets = _walk(image, starts, ends)
    method = np.searchsorted(starts, offsets, "right") - 1
    opcodes = image[offsets]
    broken = (_UNITS[opcodes] == 0) | (offsets + 2 * _UNITS[opcodes] > ends[method])

    users = np.flatnonzero(np.isin(opcodes, _POINTS_TO_TABLE) & ~broken)
    tables = offsets[users] + 2 * read(image, offsets[users] + 2, 4, signed=True)
    plausible = (tables >= offsets[users] + 6) & (tables < ends[method[users]])

    stops = ends.copy()
    np.minimum.at(stops, method[broken], offsets[broken])
    np.minimum.at(stops, method[users], np.where(plausible, tables, offsets[users]))
    return offsets[offsets < stops[method]]


def _walk(image: Image, starts: Ints, ends: Ints) -> Ints:
    """Steps through each method to its end or to an unused opcode, taking tables for code."""
    base = starts[0]
    lengths = _UNITS[image[base : ends[-1] : 2]]
    first_units, end_units = (starts - base) // 2, (ends - base) // 2
    limits = np.repeat(end_units, np.diff(first_units, append=len(lengths)))
    successors = np.arange(len(lengths)) + lengths
    successors[(lengths == 0) | (successors >= limits)] = len(lengths)
    offsets: Ints = base + 2 * follow(successors, first_units)
    return offsets
