"""ELF files with every kind of reference, in versions whose code and data have moved."""

import random
import struct
from collections.abc import Callable
from typing import NamedTuple

from tests.support.zucchini import Program, Slot

BASE = 0x10000  # An address is its offset plus this.
RELOCATION, POINTER = (0, 0), (1, 0)


class Form(NamedTuple):
    """An instruction that refers to a block: one "near" or "far" in its section, or elsewhere."""

    order: int
    reach: str
    encode: Callable[[int, int], int]
    width: int = 4
    opcode: bytes = b""


def arm64(opcode, bits, shift):
    return lambda at, to: opcode | (to - at >> 2) % (1 << bits) << shift


def arm(opcode):
    return lambda at, to: opcode | (to - at - 8 >> 2) % (1 << 24) | (to >> 1 & 1) << 24


def thumb(opcode, bits):
    return lambda at, to: opcode | (to - at - 4 >> 1) % (1 << bits)


def thumb_conditional(at, to):
    s, j2, j1, *low = f"{(to - at - 4 >> 1) % (1 << 20):020b}"
    return int(f"10{j1}0{j2}{''.join(low[6:])}11110{s}0001{''.join(low[:6])}", 2)


def thumb_long(opcode, alignment=2):
    def encode(at, to):
        s, i1, i2, *low = f"{(to - (at + 4 & -alignment) >> 1) % (1 << 24):024b}"
        j1, j2 = int(i1 == s), int(i2 == s)
        return int(
            f"1{opcode[0]}{j1}{opcode[1]}{j2}{''.join(low[10:])}11110{s}{''.join(low[:10])}", 2
        )

    return encode


def x86(opcode, reach):
    return Form(0, reach, lambda at, to: to - at - 4, opcode=bytes.fromhex(opcode))


X86 = [x86(opcode, "far") for opcode in ("e8", "e9", "0f84", "0f8f")]
X64 = X86 + [x86(opcode, "data") for opcode in ("ff15", "ff25", "488d3d", "8b05", "890d")]
ARM = [
    Form(0, "far", arm(0xEB000000)),
    Form(0, "near", arm(0x1A000000)),
    Form(0, "thumb", arm(0xFA000000)),
]
THUMB = [
    Form(1, "near", thumb(0xD100, 8), 2),
    Form(2, "near", thumb(0xE000, 11), 2),
    Form(3, "near", thumb_conditional),
    Form(4, "far", thumb_long("01")),
    Form(4, "far", thumb_long("11")),
    Form(4, "arm", thumb_long("10", alignment=4)),
]
ARM64 = [
    Form(0, "near", arm64(0x36080003, 14, 5)),
    Form(0, "near", arm64(0xB7080003, 14, 5)),
    Form(1, "near", arm64(0x54000001, 19, 5)),
    Form(1, "near", arm64(0xB5000002, 19, 5)),
    Form(2, "far", arm64(0x14000000, 26, 0)),
    Form(2, "far", arm64(0x94000000, 26, 0)),
]
# By section: its branches, and fillers that are no references, though some come close.
CODE = {
    "x86": (X86, ["90", "31c0", "e800000070", "8b0510101010"]),
    "x64": (X64, ["90", "4889e5", "e800000070", "8b0510101010"]),
    "arm": (ARM, ["0000a0e1", "1eff2fe1", "00007feb"]),
    "thumb": (THUMB, ["00bf", "01df", "d0f801d0", "d0f8d0f8", "00f001e8", "c0f30080"]),
    "arm64": (ARM64, ["1f2003d5", "c0035fd6", "10000054", "00000095"]),
}
# Machine number, width of a pointer, type of a relative relocation, sections of code.
MACHINES = {
    b"Ex86": (3, 4, 8, ["x86"]),
    b"Ex64": (62, 8, 8, ["x64"]),
    b"EA32": (40, 4, 23, ["arm", "thumb"]),
    b"EA64": (183, 8, 1027, ["arm64"]),
}


def _address(location, target):
    return target + BASE


def _add_code(program, section, blocks, version):
    forms, fillers = CODE[section]
    rng, changes = random.Random(section), random.Random(version)
    for block in range(blocks):
        if version and changes.random() < 0.1:
            program.add((section, block, version), bytes.fromhex(fillers[0]))
        form = forms[block % len(forms)]
        near = min(max(block + rng.randint(-4, 4), 0), blocks - 1)
        goal = near if form.reach == "near" else rng.randrange(blocks)
        if version and changes.random() < 0.05:
            goal = block
        label = {"near": (section, goal), "far": (section, goal), "data": ("data", goal // 8)}
        target = label.get(form.reach, (form.reach, goal))
        filler = bytes.fromhex("".join(rng.choices(fillers, k=3)))
        branch = Slot((2, form.order), form.width, target, form.encode)
        program.add((section, block), filler, form.opcode, branch)


def _add_pointers(program, section, count, width, version):
    """Gives the label of each. One points into .bss, past the end of the file."""
    for index in range(count):
        if version and index % 5 == 0:
            program.add(("data", index, version), bytes(width))
        pointer = Slot(POINTER, width, (section, index), _address)
        if index == 1:
            pointer = pointer._replace(label="bss", bias=0x800)
        program.add(("data", index), pointer)
    return [("data", index) for index in range(count)]


def elf_program(name, version=0, blocks=120):
    machine, width, relative, code = MACHINES[name]
    word, program, sections = {4: "I", 8: "Q"}[width], Program(name), []

    def section(label, kind, flags, entry_size=0, size=None):
        start = program.offset(label)
        size = size or len(program.data) - start
        fields = 0, kind, flags, start + BASE, start, size, 0, 0, 1, entry_size
        sections.append(struct.pack(f"<II4{word}II2{word}", *fields))

    identity = struct.pack("<4sBBB9xHHI", b"\x7fELF", width // 4, 1, 1, 3, machine, 1)
    sizes = struct.pack("<I6H", 0, 0, 0, 0, 16 + 6 * width, len(code) + 4, 0)
    program.add("header", identity, bytes(2 * width), Slot(None, width, "sections"), sizes)
    for label in code:
        program.add(label, align=8)
        _add_code(program, label, blocks, version)
        # A pointer amid code hides the instruction that it would otherwise be part of.
        lure = {"x86": b"\x90\xe8", "x64": b"\x90\xe8", "thumb": b"\x00\xf0"}.get(label, b"")
        program.add((label, "lure"), lure)
        program.add((label, "pointer"), Slot(POINTER, width, label, _address))
        section(label, 1, 6)
    program.add("data", align=8)
    pointers = _add_pointers(program, code[0], -(-blocks // 8), width, version)
    section("data", 1, 3)

    program.add("relocations")
    entry_size = {4: 8, 8: 24}[width]
    for label in [*((label, "pointer") for label in code), *pointers]:
        info = relative.to_bytes(entry_size - width, "little")
        program.add(("relocation", label), Slot(RELOCATION, width, label, _address), info)
    program.add("not relative", Slot(None, width, "data", _address), bytes(entry_size - width))
    section("relocations", {4: 9, 8: 4}[width], 2, entry_size)
    program.add("bss")
    section("bss", 8, 3, size=0x1000)
    program.add("sections", bytes(len(sections[0])), *sections)
    return program.link()
