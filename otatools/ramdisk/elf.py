"""The libraries that an ELF file needs, and the two edits that a ramdisk makes to one."""

import struct
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from updater.base.elf import PT_DYNAMIC, PT_LOAD, ElfHeaders

_DT_NEEDED, _DT_STRTAB = 1, 5
_DT_CHECKSUM = 0x6FFFFDF8  # which means nothing to the dynamic linker
_SHT_DYNSYM = 11
_STB_WEAK = 2


class _Layout(NamedTuple):
    section_table: str  # in the header: its offset, the size of an entry, and their number
    section_fields: tuple[tuple[int, int], ...]  # where the header has those three
    section: str  # type, offset, size
    dynamic: str  # tag, value
    symbol: str  # name, binding and type, section
    binding_at: int


_LAYOUTS = {
    1: _Layout("32xI10xHH", ((32, 36), (48, 52)), "4xI8xII", "II", "I8xBxH", 12),
    2: _Layout("40xQ10xHH", ((40, 48), (60, 64)), "4xI16xQQ", "QQ", "IBxH16x", 4),
}


class Elf(ElfHeaders):
    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._data = data
        self._layout = _LAYOUTS[data[4]]

    def needs(self) -> list[str]:
        """Lists its libraries by name, and its dynamic linker by path."""
        libraries = [self._name(value) for _, value in self._dynamic(_DT_NEEDED)]
        return [self.linker, *libraries] if self.linker else libraries

    def stripped(self) -> bytes:
        """Cuts it off after what is loaded. Wheels can be mostly debugging symbols."""
        ends = [segment.offset + segment.size for segment in self.segments]
        kept = bytearray(self._data[: max([self.end_of_headers, *ends])])
        for start, end in self._layout.section_fields:
            kept[start:end] = bytes(end - start)
        return bytes(kept)

    def unlinked(self, library_prefix: str, symbol_prefix: str) -> bytes:
        """Returns a copy that loads without that library, and must never call into it."""
        data, layout = bytearray(self._data), self._layout
        for at, name in self._dynamic(_DT_NEEDED):
            if self._name(name).startswith(library_prefix):
                struct.pack_into(self._order + layout.dynamic, data, at, _DT_CHECKSUM, 0)
        for kind, offset, size in self._table(self._data, layout.section_table, layout.section):
            for at, (name, info, section) in self._records(
                layout.symbol, offset, size * (kind == _SHT_DYNSYM)
            ):
                if section == 0 and self._name(name).startswith(symbol_prefix):
                    data[at + layout.binding_at] = _STB_WEAK << 4 | info & 15
        return bytes(data)

    def _records(
        self, layout: str, offset: int, size: int
    ) -> Iterator[tuple[int, tuple[int, ...]]]:
        for at in range(offset, offset + size, struct.calcsize(self._order + layout)):
            yield at, struct.unpack_from(self._order + layout, self._data, at)

    def _dynamic(self, wanted: int) -> Iterator[tuple[int, int]]:
        """Yields the offset and value of each entry with that tag."""
        for kind, offset, _, size in self.segments:
            if kind == PT_DYNAMIC:
                for at, (tag, value) in self._records(self._layout.dynamic, offset, size):
                    if tag == wanted:
                        yield at, value

    @cached_property
    def _names_at(self) -> int:
        ((_, address),) = self._dynamic(_DT_STRTAB)
        (found,) = (
            offset + address - start
            for kind, offset, start, size in self.segments
            if kind == PT_LOAD and start <= address < start + size
        )
        return found

    def _name(self, index: int) -> str:
        start = self._names_at + index
        return self._data[start : self._data.index(0, start)].decode()
