"""Parses a Zucchini patch: a header, then elements, each a series of sized streams.

Most streams are LEB128 numbers that count from the previous entry; signed ones are zigzag-coded.
All that can be checked without the source is checked here.
"""

import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from updater.errors import PatchError
from updater.patch.zucchini.arrays import OFFSET_BOUND, UINT32, Image, Ints, damaged

MAGIC = b"Zucc"
MAJOR_VERSION = ELEMENT_VERSION = 1
MAX_ELEMENTS = 1024  # Android finds at most 256 executables in a file.
MAX_POOLS = 255


class Equivalences(NamedTuple):
    """Holds the runs of the old element that are copied to the new, in the new one's order."""

    old: Ints
    new: Ints
    length: Ints


@dataclass(frozen=True)
class Element:
    format: bytes
    old: slice
    new: slice
    equivalences: Equivalences
    extra_data: Image
    changed_bytes: Ints  # Counted through the copied runs only.
    byte_deltas: Image
    reference_deltas: Ints
    extra_targets: dict[int, Ints]  # By pool.


class Patch(NamedTuple):
    old_size: int
    old_crc: int
    new_size: int
    new_crc: int
    elements: list[Element]


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.rest: Image = np.frombuffer(data, np.uint8)

    def take(self, size: int) -> Image:
        if size > len(self.rest):
            raise damaged(f"it ends {size - len(self.rest)} bytes too soon")
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)).data)

    def stream(self) -> Image:
        return self.take(*self.unpack("<I"))

    def unsigned(self) -> Ints:
        return _leb128(self.stream())

    def signed(self) -> Ints:
        coded = self.unsigned()
        return (coded >> 1) ^ -(coded & 1)

    def increasing(self) -> Ints:
        return np.cumsum(self.unsigned() + 1) - 1


def _leb128(data: Image) -> Ints:
    ends = np.flatnonzero(data < 0x80)
    sizes = np.diff(ends, prepend=-1)
    if len(data) and (data[-1] >= 0x80 or sizes.max() > 5):
        raise damaged("a number in it is unfinished or longer than five bytes")
    values = data[ends].astype(np.int64)
    for back in range(1, 5):
        longer = np.flatnonzero(sizes > back)
        values[longer] = values[longer] << 7 | data[ends[longer] - back] & 0x7F
    return values & UINT32


def parse_patch(data: bytes) -> Patch:
    if not data.startswith(MAGIC):
        raise PatchError(f"not a Zucchini patch: it starts with {data[:4]!r}, not {MAGIC!r}")
    reader = _Reader(data)
    major, minor, old_size, old_crc, new_size, new_crc, count = reader.unpack("<4xHH5I")
    if major != MAJOR_VERSION:
        raise PatchError(
            f"the Zucchini patch is version {major}.{minor}, but Android applies {MAJOR_VERSION}.x"
        )
    if count > MAX_ELEMENTS:
        raise damaged(f"it has {count} elements; the limit is {MAX_ELEMENTS}")
    if max(old_size, new_size) >= OFFSET_BOUND:
        raise damaged(f"it is for files of {old_size} and {new_size} bytes; the limit is 2 GiB")
    elements = [_element(reader) for _ in range(count)]
    if len(reader.rest):
        raise damaged(f"{len(reader.rest)} bytes follow its last element")
    if any(element.old.stop > old_size for element in elements):
        raise damaged(f"an element lies outside the source of {old_size} bytes")
    starts = [element.new.start for element in elements]
    if [*starts, new_size] != [0, *(element.new.stop for element in elements)]:
        raise damaged(f"its elements do not cover the target of {new_size} bytes end to end")
    return Patch(old_size, old_crc, new_size, new_crc, elements)


def _element(reader: _Reader) -> Element:
    old_start, old_size, new_start, new_size, name, version = reader.unpack("<4I4sH")
    if version != ELEMENT_VERSION:
        raise damaged(f"a {name!r} element has version {version}, not {ELEMENT_VERSION}")
    if not old_size or not new_size:
        raise damaged("an element is empty")
    equivalences = _equivalences(reader, old_size, new_size)
    copied = equivalences.length.sum()
    extra_data = reader.stream()
    if copied + len(extra_data) != new_size:
        raise damaged(f"an element of {new_size} bytes copies {copied} and adds {len(extra_data)}")
    changed, deltas = reader.increasing(), reader.stream()
    if len(changed) != len(deltas) or not deltas.all() or (changed >= copied).any():
        raise damaged("an element's changes to single bytes do not fit what it copies")
    return Element(
        name,
        slice(old_start, old_start + old_size),
        slice(new_start, new_start + new_size),
        equivalences,
        extra_data,
        changed,
        deltas,
        reference_deltas=reader.signed(),
        extra_targets=_extra_targets(reader),
    )


def _equivalences(reader: _Reader, old_size: int, new_size: int) -> Equivalences:
    old_skips, new_skips, lengths = reader.signed(), reader.unsigned(), reader.unsigned()
    if not len(old_skips) == len(new_skips) == len(lengths):
        raise damaged("an element's three lists of equivalences differ in length")
    old_ends, new_ends = np.cumsum(old_skips + lengths), np.cumsum(new_skips + lengths)
    if ((old_ends < lengths) | (old_ends > old_size) | (new_ends > new_size)).any():
        raise damaged("an equivalence lies outside its element")
    return Equivalences(old_ends - lengths, new_ends - lengths, lengths)


def _extra_targets(reader: _Reader) -> dict[int, Ints]:
    pools = {}
    for _ in range(*reader.unpack("<I")):
        (pool,) = reader.unpack("B")
        if pool in pools or pool >= MAX_POOLS:
            raise damaged(f"an element has a repeated or reserved pool of targets, {pool}")
        pools[pool] = reader.increasing()
    return pools
