"""DEX files with all 42 kinds of reference, in versions where every table has grown.

They hold what Zucchini reads, and would not run.
"""

import random
import struct

from tests.support.zucchini import Program, Slot

# For each table: its type in the map, the pool of references to it, and the size of an item.
TABLES = {
    "string": (1, 0, 4),
    "type": (2, 1, 4),
    "proto": (3, 2, 12),
    "field": (4, 3, 8),
    "method": (5, 4, 8),
    "class": (6, None, 32),
    "call site": (7, 5, 4),
    "handle": (8, 6, 8),
}
# For each kind of item that is named by its offset: its type in the map, and its pool.
DATA = {
    "type list": (0x1001, 7),
    "set list": (0x1002, 8),
    "set": (0x1003, 9),
    "class data": (0x2000, 10),
    "code": (0x2001, 11),
    "text": (0x2002, 12),
    "annotation": (0x2004, 13),
    "array": (0x2005, 14),
    "directory": (0x2006, 15),
}
CALL_SITE_POOL = 16
# One try block, then a handler for a type, one with a catch-all too, and a catch-all alone.
TRY_AND_HANDLERS = bytes(8) + bytes.fromhex("03 01 8101 05 7f 02 06 07 00 08")


def u32(*values):
    return struct.pack(f"<{len(values)}I", *values)


class _Builder:
    def __init__(self, version, count):
        self.program, self.version, self.count = Program(b"DEX "), version, count
        self.rng = random.Random()

    def index(self, table, order, width=2):
        _, pool, size = TABLES[table]
        return Slot(
            (pool, order),
            width,
            (table, self.rng.randrange(self.count)),
            lambda _, target: (target - self.program.offset(table)) // size,
        )

    def offset(self, item, order=0, pool=None):
        return Slot((pool or DATA[item][1], order), 4, (item, self.rng.randrange(self.count)))

    def fields(self, item, number):
        index, offset = self.index, self.offset
        return {
            "string": lambda: [offset("text")],
            "type": lambda: [index("string", 0, 4)],
            "proto": lambda: [
                *(index("string", 1, 4), index("type", 0, 4)),
                offset("type list") if number % 3 else u32(0),
            ],
            "field": lambda: [index("type", 1), index("type", 2), index("string", 2, 4)],
            "method": lambda: [index("type", 3), index("proto", 1), index("string", 3, 4)],
            "class": lambda: [
                *(index("type", 4, 4), u32(1)),
                index("type", 5, 4) if number % 3 else u32(0xFFFFFFFF),
                *(offset("type list", 1), index("string", 4, 4), offset("directory")),
                *(offset("class data"), offset("array")),
            ],
            "call site": lambda: [offset("array", pool=CALL_SITE_POOL)],
            "handle": lambda: [
                *(u32(number % 9), index("field" if number % 9 < 4 else "method", 1), bytes(2))
            ],
            "type list": lambda: [u32(3), *(index("type", 6) for _ in range(3))],
            "set list": lambda: [u32(2), u32(0), offset("set")],
            "set": lambda: [u32(1), offset("annotation")],
            "directory": lambda: [
                *(offset("set", 1), u32(1, 1, 1), index("field", 2, 4), offset("set", 2)),
                *(index("method", 2, 4), offset("set", 3)),
                *(index("method", 3, 4), offset("set list")),
            ],
        }.get(item, lambda: [self.rng.randbytes(8)])()

    def instructions(self):
        """Opcodes, a 16-bit or 32-bit operand, and what follows it."""
        index, choice = self.index, self.rng.choice
        return [
            (0x1A, index("string", 5)),
            (0x1B, index("string", 6, 4)),
            (choice([0x1C, 0x1F, 0x20, 0x22, 0x23]), index("type", 7)),
            (choice([0x24, 0x25]), index("type", 7), bytes(2)),
            (choice(range(0x52, 0x6E)), index("field", 0)),
            (choice([*range(0x6E, 0x73), *range(0x74, 0x79)]), index("method", 0), bytes(2)),
            (choice([0xFA, 0xFB]), index("method", 0), bytes(2), index("proto", 0)),
            (choice([0xFC, 0xFD]), index("call site", 0), bytes(2)),
            (0xFE, index("handle", 0)),
            (0xFF, index("proto", 0)),
            (0x18, b"\x1a\0\0\0\x1a\0\0\0"),  # A constant that looks like const-string.
            (0x1A, b"\xff\xff"),  # No such string.
        ]

    def add_method(self, name, number):
        def jump(order, width, label):
            return Slot((11, order), width, (name, label), units, bias=-(width == 1))

        def units(location, target):
            return (target - location) // 2 + 1

        add, choice, tries = self.program.add, self.rng.choice, number % 2
        size = Slot(None, 4, (name, "end"), lambda location, end: (end - location - 4) // 2)
        add(name, struct.pack("<6xH4x", tries), size, align=4)
        body = [part for op, *rest in self.instructions() for part in (bytes([op, 0]), *rest)]
        add((name, "top"), *body)
        add((name, self.version), bytes(4 * self.version * (number % 7 == 0)))
        add(
            (name, "jumps"),
            *(b"\x28", jump(0, 1, "top")),
            *(bytes([choice([0x29, *range(0x32, 0x3E)]), 0]), jump(1, 2, "top")),
            *(b"\x2a\0", jump(2, 4, "top")),
            *(bytes([choice([0x26, 0x2B, 0x2C]), 0]), jump(2, 4, "table")),
            b"\x73\0\x1a\0\0\0" if number % 5 == 0 else b"",  # An unused opcode hides the rest.
        )
        add((name, "table"), b"\0\1\x1a\0\0\0")
        add((name, "end"))
        add((name, "tries"), TRY_AND_HANDLERS * tries, align=4)

    def add_section(self, item):
        """Gives the number of items in it."""
        self.program.add(item, align=4)
        added = range(0, self.count, 10) if self.version else ()
        for number in range(self.count):
            names = [(item, number, "new")] * (number in added) + [(item, number)]
            for name in names:
                self.rng.seed(str(name))
                if item == "code":
                    self.add_method(name, number)
                else:
                    self.program.add(name, *self.fields(item, number), align=4)
        return self.count + len(added)


def dex_program(version=0, count=20):
    builder = _Builder(version, count)
    program = builder.program
    size, map_offset = Slot(None, 4, "end"), Slot(None, 4, "map")
    program.add("header", b"dex\n039\0", bytes(24), size, bytes(16), map_offset, bytes(56))
    sections = [
        u32(kind, builder.add_section(item), program.offset(item))
        for item, (kind, *_) in (TABLES | DATA).items()
    ]
    program.add("map", u32(len(sections)), *sections, align=4)
    program.add("end")
    return program.link()
