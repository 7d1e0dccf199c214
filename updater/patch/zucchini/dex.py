"""Finds the references of a DEX file: indices into its tables, file offsets, and branches.

Whatever form a reference is stored in, its target is the file offset of what it names.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from updater.patch.zucchini import dalvik
from updater.patch.zucchini.arrays import (
    INVALID,
    OFFSET_BOUND,
    UINT32,
    Image,
    Ints,
    fits_signed,
    read,
    write,
)
from updater.patch.zucchini.dex_layout import ITEM_SIZES, Dex, Item
from updater.patch.zucchini.references import Kind

_NO_OFFSET, _NO_INDEX = 0, UINT32  # What a field holds when it is rightly empty.
_FIRST_METHOD_HANDLE_TYPE, _HANDLE_TYPES = 4, 9  # The types before these name a field.


class Index(NamedTuple):
    table: Item
    width: int

    def read(self, dex: Dex, locations: Ints) -> Ints:
        items, offset = dex.sections[self.table]
        indices = read(dex.image, locations, self.width)
        targets = np.where(indices < items, offset + indices * ITEM_SIZES[self.table], INVALID)
        return np.where(indices == _NO_INDEX, _NO_INDEX, targets)

    def write(self, dex: Dex, locations: Ints, targets: Ints) -> None:
        items, offset = dex.sections[self.table]
        indices = (targets - offset) // ITEM_SIZES[self.table]
        able = (indices >= 0) & (indices < items)
        write(dex.image, locations[able], self.width, indices[able])


class Offset:
    width = 4

    def read(self, dex: Dex, locations: Ints) -> Ints:
        targets = read(dex.image, locations, 4)
        return np.where(targets < len(dex.image), targets, INVALID)

    def write(self, dex: Dex, locations: Ints, targets: Ints) -> None:
        write(dex.image, locations, 4, targets)


class Jump(NamedTuple):
    """Counts 16-bit units from two bytes before itself. For `goto` that is one byte too early."""

    width: int

    def read(self, dex: Dex, locations: Ints) -> Ints:
        targets = locations - 2 + 2 * read(dex.image, locations, self.width, signed=True)
        if self.width < 4:
            return targets & UINT32
        return np.where((targets >= 0) & (targets < OFFSET_BOUND), targets, INVALID)

    def write(self, dex: Dex, locations: Ints, targets: Ints) -> None:
        units = (targets - locations) // 2 + 1
        able = fits_signed(units, 8 * self.width)
        write(dex.image, locations[able], self.width, units[able])


class _Field(NamedTuple):
    """Finds a reference at one place in each of some items. A bad one hides all that follow."""

    items: Ints
    place: int
    form: Index | Offset

    def find(self, dex: Dex) -> tuple[Ints, Ints]:
        locations = self.items + self.place
        targets = self.form.read(dex, locations)
        kept = np.logical_and.accumulate(targets != INVALID)
        kept &= (targets != _NO_OFFSET) & (targets != _NO_INDEX)
        return locations[kept], targets[kept]


class _Operand(NamedTuple):
    """This is a reference in some instructions. A bad one is passed over."""

    locations: Ints
    form: Index | Jump

    def find(self, dex: Dex) -> tuple[Ints, Ints]:
        targets = self.form.read(dex, self.locations)
        return self.locations[targets != INVALID], targets[targets != INVALID]


def reference_kinds(old_image: Image, new_image: Image) -> Iterator[Kind]:
    old, new = Dex(old_image), Dex(new_image)
    for number, pool in enumerate(_pools(old)):
        for source in pool:
            yield Kind(
                number, source.form.width, *source.find(old), partial(source.form.write, new)
            )


class _Code:
    def __init__(self, dex: Dex) -> None:
        self._offsets = dalvik.instructions(dex.image, *dex.methods())
        self._opcodes = dex.image[self._offsets]

    def at(self, place: int, *opcodes: int) -> Ints:
        """Returns the offset `place` bytes into each instruction with one of these opcodes."""
        wanted = np.zeros(256, bool)
        wanted[list(opcodes)] = True
        return self._offsets[wanted.take(self._opcodes)] + place


def _method_handles(dex: Dex) -> tuple[Ints, Ints]:
    """Splits the handles into those of fields and of methods, up to the first of neither."""
    handles = dex.table(Item.METHOD_HANDLE)
    types = read(dex.image, handles, 2)
    known = np.logical_and.accumulate(types < _HANDLE_TYPES)
    of_field = types < _FIRST_METHOD_HANDLE_TYPE
    return handles[known & of_field], handles[known & ~of_field]


def _pools(dex: Dex) -> list[list[_Field | _Operand]]:
    """Returns every kind of reference, by pool, in the order of the patch."""
    code, directories = _Code(dex), dex.directories()
    protos, classes = dex.table(Item.PROTO_ID), dex.table(Item.CLASS_DEF)
    fields, methods = dex.table(Item.FIELD_ID), dex.table(Item.METHOD_ID)
    field_handles, method_handles = _method_handles(dex)
    string16, string32 = Index(Item.STRING_ID, 2), Index(Item.STRING_ID, 4)
    type16, type32 = Index(Item.TYPE_ID, 2), Index(Item.TYPE_ID, 4)
    field16, field32 = Index(Item.FIELD_ID, 2), Index(Item.FIELD_ID, 4)
    method16, method32 = Index(Item.METHOD_ID, 2), Index(Item.METHOD_ID, 4)
    proto16, offset = Index(Item.PROTO_ID, 2), Offset()
    invoke_polymorphic = 0xFA, 0xFB
    proto_operands = np.sort(np.append(code.at(6, *invoke_polymorphic), code.at(2, 0xFF)))
    return [
        [
            _Field(dex.table(Item.TYPE_ID), 0, string32),  # descriptor
            _Field(protos, 0, string32),  # shorty
            _Field(fields, 4, string32),  # name
            _Field(methods, 4, string32),  # name
            _Field(classes, 16, string32),  # source file
            _Operand(code.at(2, 0x1A), string16),  # const-string
            _Operand(code.at(2, 0x1B), string32),  # const-string/jumbo
        ],
        [
            _Field(protos, 4, type32),  # return type
            _Field(fields, 0, type16),  # class
            _Field(fields, 2, type16),  # type
            _Field(methods, 0, type16),  # class
            _Field(classes, 0, type32),  # class
            _Field(classes, 8, type32),  # superclass
            _Field(dex.list_entries(Item.TYPE_LIST, 2), 0, type16),
            _Operand(code.at(2, 0x1C, 0x1F, 0x20, *range(0x22, 0x26)), type16),  # casts, new-*
        ],
        [_Operand(proto_operands, proto16), _Field(methods, 2, proto16)],
        [
            _Operand(code.at(2, *range(0x52, 0x6E)), field16),  # iget, iput, sget, sput
            _Field(field_handles, 4, field16),
            _Field(directories.fields, 0, field32),
        ],
        [
            _Operand(code.at(2, *range(0x6E, 0x79), *invoke_polymorphic), method16),  # invoke-*
            _Field(method_handles, 4, method16),
            _Field(directories.methods, 0, method32),
            _Field(directories.parameters, 0, method32),
        ],
        [_Operand(code.at(2, 0xFC, 0xFD), Index(Item.CALL_SITE_ID, 2))],  # invoke-custom
        [_Operand(code.at(2, 0xFE), Index(Item.METHOD_HANDLE, 2))],  # const-method-handle
        [_Field(protos, 8, offset), _Field(classes, 12, offset)],  # type lists
        [_Field(directories.parameters, 4, offset)],  # lists of annotation sets
        [  # annotation sets
            _Field(dex.list_entries(Item.ANNOTATION_SET_LIST, 4), 0, offset),
            _Field(directories.headers, 0, offset),
            _Field(directories.fields, 4, offset),
            _Field(directories.methods, 4, offset),
        ],
        [_Field(classes, 24, offset)],  # class data
        [
            _Operand(code.at(1, 0x28), Jump(1)),  # goto
            _Operand(code.at(2, 0x29, *range(0x32, 0x3E)), Jump(2)),  # goto/16, if-*
            _Operand(code.at(2, 0x26, 0x2A, 0x2B, 0x2C), Jump(4)),  # goto/32, tables
        ],
        [_Field(dex.table(Item.STRING_ID), 0, offset)],  # string data
        [_Field(dex.list_entries(Item.ANNOTATION_SET, 4), 0, offset)],  # annotations
        [_Field(classes, 28, offset)],  # static values
        [_Field(classes, 20, offset)],  # annotation directories
        [_Field(dex.table(Item.CALL_SITE_ID), 0, offset)],  # call sites
    ]
