"""Reads the sections of an ELF file, and maps between its addresses and its offsets.

Zucchini trusts sections, not segments. It maps .bss like any other section, to offsets that may
lie past the end of the file.
"""

import struct
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from updater.errors import PatchError
from updater.patch.zucchini.arrays import INVALID, Image, Ints, Spans, columns, damaged

MAX_ADDRESS = 0x7FFF0000
MAX_SECTION_OVERLAP = 4  # The sizes of all sections together, in sizes of the file.

_PROGBITS, _RELA, _NOBITS, _REL = 1, 4, 8, 9
_EXECUTABLE, _THREAD_LOCAL = 0x4, 0x400
# By the width of a pointer: the fields we use of the file header, a segment and a section.
_LAYOUTS = {
    4: ("<18xH8xII8xH2xH2x", "<4xI8xI12x", "<4xIIIII12xI"),
    8: ("<18xH12xQQ8xH2xH2x", "<8xQ16xQ16x", "<4xIQQQQ16xQ"),
}
# The file's type and version, the size of a section's entry, and the section with their names.
_IDENTITIES = {4: "<16xH2xI22xH2xH", 8: "<16xH2xI34xH2xH"}
_EXECUTABLE_FILE, _SHARED_FILE = 2, 3


class Section(NamedTuple):
    type: int
    flags: int
    address: int
    offset: int
    size: int
    entry_size: int

    @property
    def end(self) -> int:
        return self.offset + self.size


class _Translation:
    """Moves values that lie in some (start, end, shift) range; the others become INVALID."""

    def __init__(self, ranges: list[tuple[int, int, int]]) -> None:
        merged: list[tuple[int, int, int]] = []
        for start, end, shift in sorted(ranges):
            if merged and start < merged[-1][1] and shift == merged[-1][2]:
                merged[-1] = (merged[-1][0], max(end, merged[-1][1]), shift)
            else:
                merged.append((start, end, shift))
        if any(first[1] > second[0] for first, second in pairwise(merged)):
            raise _not_elf("its sections overlap")
        starts, ends, shifts = columns(merged, 3)
        self._spans, self._shifts = Spans(starts, ends), np.append(shifts, 0)

    def __call__(self, values: Ints) -> Ints:
        index, inside = self._spans.find(values)
        return np.where(inside, values + self._shifts[index], INVALID)


class Elf:
    """`code` and `relocations` are the sections of those kinds, by offset."""

    def __init__(self, image: Image, machine: int, width: int) -> None:
        self.image, self.width = image, width
        mapped = sorted(_mapped_sections(image, machine, width), key=lambda s: s.offset)
        self.to_address = _Translation([(s.offset, s.end, s.address - s.offset) for s in mapped])
        self.to_offset = _Translation(
            [(s.address, s.address + s.size, s.offset - s.address) for s in mapped]
        )
        self.code = [s for s in mapped if s.type == _PROGBITS and s.flags & _EXECUTABLE]
        self.code_spans = Spans(*columns([(s.offset, s.end) for s in self.code], 2))
        tables = {(_REL, 2 * width), (_RELA, 3 * width)}
        self.relocations = [s for s in mapped if (s.type, s.entry_size) in tables]


def elf_size(image: Image, machine: int, width: int) -> int:
    """Measures the program that starts `image`. Raises PatchError unless Android would take it."""
    sections, end = _sections(image, machine, width)
    [(kind, version, entry_size, names)] = _table(image, _IDENTITIES[width], 0, 1)
    is_plain = entry_size == struct.calcsize(_LAYOUTS[width][2]) and names < len(sections)
    if kind not in (_EXECUTABLE_FILE, _SHARED_FILE) or version != 1 or not is_plain:
        raise _not_elf("it is no ordinary program or library")
    stored = [s for s in sections if s.type != _NOBITS] + [sections[names]]
    if end > len(image) or any(s.offset >= end or s.end > end for s in stored):
        raise _not_elf("a section lies past its end")
    if sections[names].size and image[sections[names].end - 1]:
        raise _not_elf("the names of its sections do not end")
    return end


def _mapped_sections(image: Image, machine: int, width: int) -> list[Section]:
    sections, end = _sections(image, machine, width)
    if end != len(image):
        raise _not_elf(f"its headers describe {end} bytes, not {len(image)}")
    mapped = list(filter(_is_mapped, sections))
    if sum(s.size for s in mapped if s.type != _NOBITS) > MAX_SECTION_OVERLAP * len(image):
        raise _not_elf("its sections overlap")
    return mapped


def _is_mapped(section: Section) -> bool:
    is_thread_bss = section.type == _NOBITS and section.flags & _THREAD_LOCAL
    return bool(section.size and section.address and not is_thread_bss)


def _sections(image: Image, machine: int, width: int) -> tuple[list[Section], int]:
    """Returns every section, and the size of the file as Zucchini reckons it."""
    header, segment, section = _LAYOUTS[width]
    [(found, segments_at, sections_at, segment_count, section_count)] = _table(image, header, 0, 1)
    if bytes(image[:6]) != b"\x7fELF" + bytes([width // 4, 1]) or found != machine:
        raise _not_elf(f"it is no {8 * width}-bit ELF file for machine {machine}")
    segments = _table(image, segment, segments_at, segment_count)
    sections = [Section(*row) for row in _table(image, section, sections_at, section_count)]
    if any(max(s.address, s.offset) + s.size > MAX_ADDRESS for s in sections):
        raise _not_elf("a section ends beyond 2 GiB")
    stored = [s for s in sections if _is_mapped(s) and s.type != _NOBITS]
    end = max(
        min(segments_at, len(image)) + segment_count * struct.calcsize(segment),
        sections_at + section_count * struct.calcsize(section),
        *(offset + size for offset, size in segments),
        *(s.end for s in stored),
    )
    return sections, end


def _table(image: Image, layout: str, offset: int, count: int) -> list[tuple[Any, ...]]:
    size = count * struct.calcsize(layout)
    data = image.data[offset : offset + size]
    if len(data) < size:
        raise _not_elf("its headers are cut short")
    return list(struct.iter_unpack(layout, data))


def _not_elf(cause: str) -> PatchError:
    return damaged(f"an ELF element cannot be read: {cause}")
