"""Finds the branches in ARM, Thumb-2 and arm64 code, from a table of their encodings.

Only branches into an executable section count. A section of a 32-bit file is taken to be all ARM
or all Thumb-2, by how many of its words carry ARM's "always" condition.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from updater.patch.zucchini.arrays import (
    UINT32,
    Image,
    Ints,
    Mask,
    fits_signed,
    ranges,
    read,
    write,
)
from updater.patch.zucchini.elf_layout import Elf, Section

_ARM_SHARE_OF_ALWAYS = 0.4


class Encoding(NamedTuple):
    mask: int
    value: int
    target_alignment: int
    unless: int = 0  # With all of these bits set, it is some other instruction.
    extra_fields: tuple[tuple[int, int, int], ...] = ()

    def matches(self, codes: Ints) -> Mask:
        found: Mask = codes & self.mask == self.value
        return found & (codes & self.unless != self.unless) if self.unless else found


@dataclass(frozen=True)
class Branch:
    """Holds the encodings that are one kind of reference."""

    encodings: tuple[Encoding, ...]
    # Parts of the displacement: lowest bit in the instruction, lowest bit in it, number of bits.
    fields: tuple[tuple[int, int, int], ...]
    pc_ahead: int = 0
    size: int = 4
    thumb: bool = False
    flipped_if_forward: int = 0

    @property
    def _bits(self) -> int:
        return max(low + count for _, low, count in self.fields)

    def find(self, elf: Elf, locations: Ints, codes: Ints) -> tuple[Ints, Ints]:
        """Finds the location and target offset of each instruction that is such a branch."""
        found = np.logical_or.reduce([encoding.matches(codes) for encoding in self.encodings])
        locations, codes = locations[found], codes[found]
        addresses = elf.to_address(locations)
        targets = np.zeros_like(addresses)
        for encoding in self.encodings:
            target = addresses + self.pc_ahead + self._decode(encoding, codes)
            target &= UINT32 & -encoding.target_alignment
            targets = np.where(encoding.matches(codes), target, targets)
        aligned = self._aligned(addresses)
        return locations[aligned], elf.to_offset(targets[aligned])

    def write(self, elf: Elf, locations: Ints, targets: Ints) -> None:
        """Leaves alone any instruction that cannot reach its target, as Android does."""
        codes = self._swap_halves(read(elf.image, locations, self.size))
        addresses, targets = elf.to_address(locations), elf.to_address(targets)
        distances = (targets - addresses - self.pc_ahead).astype(np.int32).astype(np.int64)
        for encoding in self.encodings:
            displacements = distances + -distances % encoding.target_alignment
            able = encoding.matches(codes) & fits_signed(displacements, self._bits)
            able &= self._aligned(addresses) & (targets % encoding.target_alignment == 0)
            encoded = self._encode(encoding, codes[able], displacements[able])
            write(elf.image, locations[able], self.size, self._swap_halves(encoded))

    def _aligned(self, addresses: Ints) -> Mask:
        return np.equal(addresses % (2 if self.thumb else 4), 0)

    def _swap_halves(self, codes: Ints) -> Ints:
        """A wide Thumb instruction is stored with its high half first."""
        return (codes & 0xFFFF) << 16 | codes >> 16 if self.thumb and self.size == 4 else codes

    def _flip(self, codes: Ints) -> Ints:
        """Thumb's longest branches invert two bits of the displacement when its sign is clear."""
        return codes ^ (~codes >> 26 & 1) * self.flipped_if_forward

    def _decode(self, encoding: Encoding, codes: Ints) -> Ints:
        codes = self._flip(codes)
        displacements = np.zeros_like(codes)
        for place, low, count in self.fields + encoding.extra_fields:
            displacements |= (codes >> place & (1 << count) - 1) << low
        sign = 1 << self._bits - 1
        return (displacements ^ sign) - sign

    def _encode(self, encoding: Encoding, codes: Ints, displacements: Ints) -> Ints:
        for place, low, count in self.fields + encoding.extra_fields:
            ones = (1 << count) - 1
            codes = codes & ~(ones << place) | (displacements >> low & ones) << place
        return self._flip(codes)


_A24 = Branch(
    (
        Encoding(0x0E000000, 0x0A000000, 4, unless=0xF0000000),  # B, BL
        Encoding(0xFE000000, 0xFA000000, 2, extra_fields=((24, 1, 1),)),  # BLX
    ),
    fields=((0, 2, 24),),
    pc_ahead=8,
)
_T8 = Branch(
    (Encoding(0xF000, 0xD000, 2, unless=0x0F00),),  # B<cond>
    fields=((0, 1, 8),),
    pc_ahead=4,
    size=2,
    thumb=True,
)
_T11 = Branch((Encoding(0xF800, 0xE000, 2),), ((0, 1, 11),), pc_ahead=4, size=2, thumb=True)  # B
_T20 = Branch(
    (Encoding(0xF800D000, 0xF0008000, 2, unless=0x03C00000),),  # B<cond>.W
    fields=((0, 1, 11), (16, 12, 6), (13, 18, 1), (11, 19, 1), (26, 20, 1)),
    pc_ahead=4,
    thumb=True,
)
_T24 = Branch(
    (
        Encoding(0xF8009000, 0xF0009000, 2),  # B.W, BL
        Encoding(0xF800D001, 0xF000C000, 4),  # BLX
    ),
    fields=((0, 1, 11), (16, 12, 10), (11, 22, 1), (13, 23, 1), (26, 24, 1)),
    pc_ahead=4,
    thumb=True,
    flipped_if_forward=0x2800,
)
_IMM14 = Branch((Encoding(0x7E000000, 0x36000000, 4),), ((5, 2, 14),))  # TBZ, TBNZ
_IMM19 = Branch(
    (
        Encoding(0xFF000010, 0x54000000, 4),  # B.<cond>
        Encoding(0x7E000000, 0x34000000, 4),  # CBZ, CBNZ
    ),
    fields=((5, 2, 19),),
)
_IMM26 = Branch((Encoding(0x7C000000, 0x14000000, 4),), ((0, 2, 26),))  # B, BL


class Arm64:
    operands = (_IMM14, _IMM19, _IMM26)

    def scan(self, elf: Elf, section: Section, pointers: Ints) -> list[tuple[Ints, Ints]]:
        words = _words(elf, section, pointers)
        return [_into_code(elf, *branch.find(elf, *words)) for branch in self.operands]


class Arm:
    operands = (_A24, _T8, _T11, _T20, _T24)

    def scan(self, elf: Elf, section: Section, pointers: Ints) -> list[tuple[Ints, Ints]]:
        words = narrow = wide = (pointers[:0], pointers[:0])
        if _is_thumb(elf.image, section):
            narrow, wide = _thumb_instructions(elf, section, pointers)
        else:
            words = _words(elf, section, pointers)
        candidates = zip(self.operands, [words, narrow, narrow, wide, wide], strict=True)
        return [_into_code(elf, *branch.find(elf, *found)) for branch, found in candidates]


def _is_thumb(image: Image, section: Section) -> bool:
    if section.address % 4 or section.size % 4:
        return True
    conditions = image[section.offset + 3 : section.end : 4] >> 4
    return bool(np.count_nonzero(conditions == 0xE) < len(conditions) * _ARM_SHARE_OF_ALWAYS)


def _units(elf: Elf, section: Section, pointers: Ints, size: int) -> tuple[Ints, Mask]:
    """Returns the offset of each aligned unit of a section, and whether it is clear of pointers."""
    first = section.offset + -section.offset % size
    offsets = np.arange(first, section.end - size + 1, size)
    low, high = np.searchsorted(pointers, [first - elf.width, section.end])
    near = pointers[low:high] - first
    touched = ranges(near, np.full_like(near, elf.width)) // size
    clear = np.ones(len(offsets), bool)
    clear[touched[(touched >= 0) & (touched < len(offsets))]] = False
    return offsets, clear


def _words(elf: Elf, section: Section, pointers: Ints) -> tuple[Ints, Ints]:
    offsets, clear = _units(elf, section, pointers, 4)
    return offsets[clear], read(elf.image, offsets[clear], 4)


def _thumb_instructions(
    elf: Elf, section: Section, pointers: Ints
) -> tuple[tuple[Ints, Ints], tuple[Ints, Ints]]:
    """Returns the locations and codes of the 16-bit instructions, then of the 32-bit ones."""
    offsets, clear = _units(elf, section, pointers, 2)
    halves = read(elf.image, offsets, 2)
    looks_wide = clear & (halves >= 0xE800)
    # A run of halves that look wide starts on an instruction, so every other one in it opens one.
    index = np.arange(len(halves), dtype=np.int32)
    before_run = np.maximum.accumulate(np.where(looks_wide, -1, index))
    opens = (index - before_run) & 1 == 1
    narrow = clear & ~looks_wide
    narrow[1:] &= ~opens[:-1]
    wide = np.flatnonzero(opens[:-1] & clear[1:])
    return (offsets[narrow], halves[narrow]), (offsets[wide], halves[wide] << 16 | halves[wide + 1])


def _into_code(elf: Elf, locations: Ints, targets: Ints) -> tuple[Ints, Ints]:
    _, inside = elf.code_spans.find(targets)
    return locations[inside], targets[inside]
