"""Compiled programs of this machine, with the shared libraries that they load."""

import os
import re
import struct
import subprocess
from collections.abc import Sequence
from pathlib import Path

from otatools.ramdisk.archive import Ramdisk
from otatools.ramdisk.errors import RamdiskError
from updater.images.host_tools import find_tool

LIBRARIES = "/usr/lib"

_LDD_LINE = re.compile(r"^\s+(?:(\S+) => )?(/.*|not found)$", re.MULTILINE)
# By ELF class: where the header has the table of segments, each segment's offset and size in the
# file, and the header's fields for the table of sections.
_SEGMENT_TABLE = {1: "28xI10xHH", 2: "32xQ14xHH"}
_SEGMENT = {1: "4xI8xI", 2: "8xQ16xQ"}
_SECTION_FIELDS = {1: ((32, 36), (48, 52)), 2: ((40, 48), (60, 64))}


class NativeFiles:
    def __init__(self, ramdisk: Ramdisk) -> None:
        self._ramdisk = ramdisk
        self._sources: list[Path] = []

    def add(self, path: str, source: Path) -> None:
        self._copy(path, source)
        self._sources.append(source)

    def add_libraries(self, if_installed: Sequence[str]) -> None:
        """Those of all that was added. `if_installed` are loaded by name, while running."""
        for name, source in shared_libraries(self._sources, if_installed).items():
            # The dynamic linker goes by its full path, which os.path.join then keeps.
            self._copy(os.path.join(LIBRARIES, name), source)

    def _copy(self, path: str, source: Path) -> None:
        try:
            self._ramdisk.add_file(path, stripped(source.read_bytes()), 0o755)
        except (struct.error, LookupError, OverflowError) as error:
            raise RamdiskError(f"{source} is a damaged ELF file") from error


def shared_libraries(programs: Sequence[Path], if_installed: Sequence[str]) -> dict[str, Path]:
    """By the name under which each is asked for."""
    listing = subprocess.run(
        [find_tool("ldd", "Building a ramdisk", "libc-bin"), *programs],
        env={**os.environ, "LC_ALL": "C", "LD_PRELOAD": " ".join(if_installed)},
        capture_output=True,
    ).stdout
    found = {}
    for name, place in _LDD_LINE.findall(os.fsdecode(listing)):
        if place == "not found":
            raise RamdiskError(f"a program for the ramdisk needs {name}, which is not installed")
        source = place.rpartition(" (0x")[0]
        found[name or source] = Path(source)
    return found


def stripped(program: bytes) -> bytes:
    """An ELF file up to the end of what is loaded. Wheels can be mostly debugging symbols."""
    if not program.startswith(b"\x7fELF"):
        return program
    elf_class, order = program[4], "<" if program[5] == 1 else ">"
    table, entry_size, count = struct.unpack_from(order + _SEGMENT_TABLE[elf_class], program)
    ends = (
        sum(struct.unpack_from(order + _SEGMENT[elf_class], program, table + index * entry_size))
        for index in range(count)
    )
    kept = bytearray(program[: max([table + count * entry_size, *ends])])
    for start, end in _SECTION_FIELDS[elf_class]:
        kept[start:end] = bytes(end - start)
    return bytes(kept)
