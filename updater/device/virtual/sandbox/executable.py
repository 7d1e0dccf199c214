"""What the headers of a compiled program say."""

import mmap
import os
import posixpath
import struct
from dataclasses import dataclass
from typing import BinaryIO

from edify.text import to_text
from updater.base.elf import elf_architecture, host_architectures
from updater.device.virtual.namespace import MAX_PATH

# By the ELF class: where the table of segments is, its entries' size and number; then an entry's
# type and offset.
_LAYOUTS = {
    1: (struct.Struct("<28xI10xHH"), struct.Struct("<II")),
    2: (struct.Struct("<32xQ14xHH"), struct.Struct("<I4xQ")),
}
_HEADER_SIZE = 64
_PT_LOAD, _PT_INTERP = 1, 3
_MAX_SEGMENTS = 128


@dataclass(frozen=True)
class Executable:
    architecture: str
    is_64_bit: bool
    has_code: bool
    linker: str | None  # None for a static program

    @property
    def is_native(self) -> bool:
        return self.is_64_bit and self.architecture == host_architectures()[0]


def read_executable(file: BinaryIO) -> Executable | None:
    """Returns None for a file that is not ELF."""
    header = _read(file, 0, _HEADER_SIZE)
    if (architecture := elf_architecture(header)) is None:
        return None
    layout, segment = _LAYOUTS.get(header[4], _LAYOUTS[1])
    table, entry_size, count = layout.unpack_from(header)
    offsets = dict(
        segment.unpack(_read(file, table + index * entry_size, segment.size))
        for index in range(min(count, _MAX_SEGMENTS))
    )
    linker = None
    if _PT_INTERP in offsets:
        name = _read(file, offsets[_PT_INTERP], MAX_PATH).partition(b"\0")[0]
        linker = posixpath.join("/", to_text(name))
    return Executable(architecture, header[4] == 2, _PT_LOAD in offsets, linker)


def contains(file: BinaryIO, *texts: bytes) -> bool:
    """Tells whether a file that is not empty holds all of these."""
    with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
        return all(content.find(text) >= 0 for text in texts)


def _read(file: BinaryIO, offset: int, length: int) -> bytes:
    """Past the end there are zeros."""
    inside = offset < os.fstat(file.fileno()).st_size
    return (os.pread(file.fileno(), length, offset) if inside else b"").ljust(length, b"\0")
