"""Finds 32-bit displacements in x86 and x86-64 code.

Nothing is decoded. Any bytes that look like the opcode of a jump, a call or a RIP-relative access
count if the target is plausible, and the search goes on after their displacement.
"""

import numpy as np

from updater.patch.zucchini.arrays import INVALID, UINT32, Ints, read, without_overlaps, write
from updater.patch.zucchini.elf_layout import Elf, Section

_CALL_OR_JUMP, _CONDITIONAL_JUMP, _RIP_RELATIVE = 1, 2, 3

_FORMS = np.zeros((256, 256), np.uint8)  # By an instruction's first two bytes.
_FORMS[0xE8:0xEA] = _CALL_OR_JUMP
_FORMS[0x0F, 0x80:0x90] = _CONDITIONAL_JUMP
_FORMS[0xFF, [0x15, 0x25]] = _RIP_RELATIVE  # CALL and JMP through memory
_FORMS[[0x89, 0x8B, 0x8D], 0x05:0x40:8] = _RIP_RELATIVE  # MOV and LEA, with any register


class Displacement:
    size = 4

    def write(self, elf: Elf, locations: Ints, targets: Ints) -> None:
        write(elf.image, locations, 4, elf.to_address(targets) - elf.to_address(locations) - 4)


class X86:
    operands = (Displacement(),)

    def scan(self, elf: Elf, section: Section, pointers: Ints) -> list[tuple[Ints, Ints]]:
        code = elf.image[section.offset : section.end]
        forms = _FORMS.ravel().take(code[:-1].astype(np.uint16) << 8 | code[1:])
        found = np.flatnonzero(forms)
        starts, forms = found + section.offset, forms[found]
        ends = starts + np.where(forms == _CALL_OR_JUMP, 5, 6)
        next_pointers = np.searchsorted(pointers + elf.width, starts, "right")
        whole = ends <= np.append(pointers, section.end).clip(max=section.end)[next_pointers]
        starts, ends, forms = starts[whole], ends[whole], forms[whole]

        in_section = ends - section.offset + read(elf.image, ends - 4, 4) & UINT32
        targets = elf.to_offset(in_section + section.address & UINT32)
        plausible = np.where(
            forms == _RIP_RELATIVE,
            (targets != INVALID) & (elf.width == 8),
            in_section < section.size,
        )
        starts, ends, targets = starts[plausible], ends[plausible], targets[plausible]
        kept = without_overlaps(starts, ends)
        return [(ends[kept] - 4, targets[kept])]
