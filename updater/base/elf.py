"""The headers of a compiled program: which CPU it is for, and how it is loaded."""

import mmap
import platform
import struct
from typing import NamedTuple

from edify.text import to_text

ELF_MAGIC = b"\x7fELF"
DAMAGE = struct.error, LookupError, OverflowError, ValueError
PT_LOAD, PT_DYNAMIC, PT_INTERP = 1, 2, 3

# By the file's class: where the header has the table's offset, an entry's size and their number;
# and where an entry has the fields of a Segment.
_SEGMENT_TABLES = {1: ("28xI10xHH", "III4xI"), 2: ("32xQ14xHH", "I4xQQ8xQ")}
_LONGEST_PATH = 4096
_MACHINES = {3: "x86", 8: "MIPS", 40: "ARM", 62: "x86-64", 183: "AArch64", 243: "RISC-V"}
_RUNS_ON = {
    "x86_64": ("x86-64", "x86"),
    "amd64": ("x86-64", "x86"),
    "i686": ("x86",),
    "i386": ("x86",),
    "aarch64": ("AArch64", "ARM"),
    "arm64": ("AArch64",),
    "riscv64": ("RISC-V",),
}


class Segment(NamedTuple):
    kind: int
    offset: int
    address: int
    size: int  # in the file


class ElfHeaders:
    """Reads a file for any CPU. A damaged one raises one of `DAMAGE`."""

    def __init__(self, data: bytes | mmap.mmap) -> None:
        self._order = ">" if data[5] == 2 else "<"
        place, entry = _SEGMENT_TABLES[data[4]]
        self.segments = [Segment(*row) for row in self._table(data, place, entry)]
        table, entry_size, count = struct.unpack_from(self._order + place, data)
        self.end_of_headers: int = table + count * entry_size
        paths = (
            data[one.offset : one.offset + min(one.size, _LONGEST_PATH)].partition(b"\0")[0]
            for one in self.segments
            if one.kind == PT_INTERP
        )
        self.linker = next(map(to_text, paths), None)  # None for a static program

    def _table(self, data: bytes | mmap.mmap, place: str, entry: str) -> list[tuple[int, ...]]:
        table, entry_size, count = struct.unpack_from(self._order + place, data)
        offsets = (table + index * entry_size for index in range(count))
        return [struct.unpack_from(self._order + entry, data, offset) for offset in offsets]


def elf_architecture(header: bytes) -> str | None:
    """Names the CPU of an ELF file, or returns None for any other file."""
    if not header.startswith(ELF_MAGIC) or len(header) < 20:
        return None
    machine = int.from_bytes(header[18:20], "big" if header[5] == 2 else "little")
    return _MACHINES.get(machine, f"ELF machine {machine}")


def host_architectures() -> tuple[str, ...]:
    """Lists the architectures that this machine runs, its own first."""
    machine = platform.machine().lower()
    families = {"armv": ("ARM",), "mips": ("MIPS",)}
    return _RUNS_ON.get(machine) or families.get(machine[:4], (machine,))
