"""Finds the items of a DEX file, from its map list.

Items of a fixed size are found by arithmetic. Lists, annotation directories and methods vary in
size, and are walked from the start of their section.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from updater.errors import PatchError
from updater.patch.zucchini.arrays import Image, Ints, columns, damaged, ranges

MAX_SECTIONS = 21

_MAGICS = tuple(b"dex\n0%d\0" % version for version in (35, 37, 38, 39))
_HEADER = struct.Struct("<8s24xI16xI56x")
_MAP_ITEM = struct.Struct("<H2xII")
_CODE_HEADER = struct.Struct("<6xH4xI")
_DIRECTORY_HEADER = struct.Struct("<4xIII")
_COUNT = struct.Struct("<I")
_TRY_SIZE = _ANNOTATION_SIZE = 8


class Item(IntEnum):
    """These are the types in the map list."""

    STRING_ID = 1
    TYPE_ID = 2
    PROTO_ID = 3
    FIELD_ID = 4
    METHOD_ID = 5
    CLASS_DEF = 6
    CALL_SITE_ID = 7
    METHOD_HANDLE = 8
    TYPE_LIST = 0x1001
    ANNOTATION_SET_LIST = 0x1002
    ANNOTATION_SET = 0x1003
    CODE = 0x2001
    ANNOTATIONS_DIRECTORY = 0x2006


ITEM_SIZES: dict[int, int] = {
    Item.STRING_ID: 4,
    Item.TYPE_ID: 4,
    Item.PROTO_ID: 12,
    Item.FIELD_ID: 8,
    Item.METHOD_ID: 8,
    Item.CLASS_DEF: 32,
    Item.CALL_SITE_ID: 4,
    Item.METHOD_HANDLE: 8,
}


class Section(NamedTuple):
    items: int
    offset: int


class Directories(NamedTuple):
    """Holds the offsets of annotation directories, and of their three kinds of entry."""

    headers: Ints
    fields: Ints
    methods: Ints
    parameters: Ints


class _Cursor:
    def __init__(self, image: Image, offset: int) -> None:
        self._data, self.offset = image.data, offset

    def skip(self, size: int) -> int:
        """Gives the offset of what it skipped."""
        self.offset += size
        if self.offset > len(self._data):
            raise _not_dex(f"an item ends at byte {self.offset} of {len(self._data)}")
        return self.offset - size

    def align(self) -> int:
        self.offset += -self.offset % 4
        return self.offset

    def unpack(self, layout: struct.Struct) -> tuple[int, ...]:
        return layout.unpack_from(self._data, self.skip(layout.size))

    def leb128(self, signed: bool = False) -> int:
        value = 0
        for shift in range(0, 35, 7):
            byte = self._data[self.skip(1)]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value - (0x80 << shift if signed and byte & 0x40 else 0)
        raise _not_dex(f"the number before byte {self.offset} is too long")


class Dex:
    def __init__(self, image: Image) -> None:
        self.image = image
        if len(image) < _HEADER.size:
            raise _not_dex("its header is cut short")
        magic, size, map_offset = _HEADER.unpack_from(image.data)
        if magic not in _MAGICS:
            raise _not_dex(f"it starts with {magic!r}, which is no version from 035 to 039")
        if size != len(image):
            raise _not_dex(f"its header describes {size} bytes, not {len(image)}")
        cursor = _Cursor(image, map_offset)
        (count,) = cursor.unpack(_COUNT)
        if count > MAX_SECTIONS:
            raise _not_dex(f"its map has {count} sections; the limit is {MAX_SECTIONS}")
        self.sections: dict[int, Section] = dict.fromkeys(Item, Section(0, 0))
        for _ in range(count):
            item, items, offset = cursor.unpack(_MAP_ITEM)
            _Cursor(image, offset).skip(items * ITEM_SIZES.get(item, 1))
            self.sections[item] = Section(items, offset)

    def table(self, item: Item) -> Ints:
        """Returns the offset of each item of a fixed size."""
        items, offset = self.sections[item]
        return offset + ITEM_SIZES[item] * np.arange(items if offset else 0)

    def list_entries(self, item: Item, entry_size: int) -> Ints:
        """Returns the offset of each entry in a section of lists that open with their length."""
        items, offset = self.sections[item]
        cursor, lists = _Cursor(self.image, offset), []
        for _ in range(items):
            cursor.align()
            (count,) = cursor.unpack(_COUNT)
            lists.append((cursor.skip(count * entry_size), count))
        return _entries(lists, entry_size)

    def directories(self) -> Directories:
        items, offset = self.sections[Item.ANNOTATIONS_DIRECTORY]
        cursor, headers, lists = _Cursor(self.image, offset), [], []
        for _ in range(items):
            headers.append(cursor.align())
            for count in cursor.unpack(_DIRECTORY_HEADER):
                lists.append((cursor.skip(count * _ANNOTATION_SIZE), count))
        entries = (_entries(lists[kind::3], _ANNOTATION_SIZE) for kind in range(3))
        return Directories(np.array(headers, np.int64), *entries)

    def methods(self) -> tuple[Ints, Ints]:
        """Says where the instructions of each method start and end."""
        items, offset = self.sections[Item.CODE]
        cursor, spans = _Cursor(self.image, offset), []
        for _ in range(items):
            cursor.align()
            tries, units = cursor.unpack(_CODE_HEADER)
            spans.append((cursor.skip(2 * units), cursor.offset))
            if tries:
                cursor.align()
                cursor.skip(tries * _TRY_SIZE)
                _skip_handlers(cursor)
        if not spans:
            raise _not_dex("it has no code")
        starts, ends = columns(spans, 2)
        return starts, ends


def _entries(lists: list[tuple[int, int]], entry_size: int) -> Ints:
    starts, counts = columns(lists, 2)
    return ranges(starts, counts, entry_size)


def _skip_handlers(cursor: _Cursor) -> None:
    for _ in range(cursor.leb128()):
        typed = cursor.leb128(signed=True)  # Negative or zero if a catch-all follows.
        for _ in range(2 * abs(typed) + (typed <= 0)):
            cursor.leb128()


def _not_dex(cause: str) -> PatchError:
    return damaged(f"a DEX element cannot be read: {cause}")
