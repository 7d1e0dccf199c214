"""Finds the references of an ELF file, in three pools.

0. The address in each relative relocation.
1. The pointers that those relocations name.
2. Branches and other PC-relative operands, found by scanning the code around those pointers.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from updater.patch.zucchini import arm, x86
from updater.patch.zucchini.arrays import (
    INVALID,
    Image,
    Ints,
    join,
    read,
    without_overlaps,
    write,
)
from updater.patch.zucchini.elf_layout import Elf, Section
from updater.patch.zucchini.references import Kind

_RELOCATIONS, _POINTERS, _BRANCHES = range(3)


class Operand(Protocol):
    """This is a kind of PC-relative operand."""

    @property
    def size(self) -> int: ...

    def write(self, elf: Elf, locations: Ints, targets: Ints) -> None: ...


class InstructionSet(Protocol):
    @property
    def operands(self) -> Sequence[Operand]: ...

    def scan(self, elf: Elf, section: Section, pointers: Ints) -> list[tuple[Ints, Ints]]:
        """Returns the locations and targets of each of `operands` in a section."""


class Machine(NamedTuple):
    number: int
    width: int
    relative_relocation: int
    instructions: InstructionSet


MACHINES = {
    b"Ex86": Machine(3, 4, 8, x86.X86()),
    b"Ex64": Machine(62, 8, 8, x86.X86()),
    b"EA32": Machine(40, 4, 23, arm.Arm()),
    b"EA64": Machine(183, 8, 1027, arm.Arm64()),
}


def reference_kinds(machine: Machine, old_image: Image, new_image: Image) -> Iterator[Kind]:
    old, new = (Elf(image, machine.number, machine.width) for image in (old_image, new_image))
    entries, relocated = _relocations(old, machine.relative_relocation)
    yield Kind(_RELOCATIONS, machine.width, entries, relocated, partial(_write_relocations, new))
    pointers, targets = _pointers(old, relocated)
    yield Kind(_POINTERS, machine.width, pointers, targets, partial(_write_pointers, new))
    scans = [machine.instructions.scan(old, section, pointers) for section in old.code]
    for number, operand in enumerate(machine.instructions.operands):
        locations = join([scan[number][0] for scan in scans])
        targets = join([scan[number][1] for scan in scans])
        order = np.argsort(locations, kind="stable")
        yield Kind(
            _BRANCHES, operand.size, locations[order], targets[order], partial(operand.write, new)
        )


def _relocations(elf: Elf, wanted_type: int) -> tuple[Ints, Ints]:
    tables = [np.arange(s.offset, s.end - s.entry_size + 1, s.entry_size) for s in elf.relocations]
    entries = np.sort(join(tables))
    types = read(elf.image, entries + elf.width, 1 if elf.width == 4 else 4)
    targets = elf.to_offset(read(elf.image, entries, elf.width))
    wanted = (types == wanted_type) & (targets + elf.width <= len(elf.image))
    return entries[wanted], targets[wanted]


def _pointers(elf: Elf, relocated: Ints) -> tuple[Ints, Ints]:
    locations = np.sort(relocated)
    targets = elf.to_offset(read(elf.image, locations, elf.width))
    locations, targets = locations[targets != INVALID], targets[targets != INVALID]
    kept = without_overlaps(locations, locations + elf.width)
    return locations[kept], targets[kept]


def _write_relocations(elf: Elf, locations: Ints, targets: Ints) -> None:
    write(elf.image, locations, elf.width, elf.to_address(targets))


def _write_pointers(elf: Elf, locations: Ints, targets: Ints) -> None:
    addresses = elf.to_address(targets)
    write(elf.image, locations[addresses != INVALID], elf.width, addresses[addresses != INVALID])
