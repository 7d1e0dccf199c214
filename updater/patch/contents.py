"""Finds what a file holds that patches badly as plain bytes: deflate streams and programs.

Headers are searched for, so this also works on a zip inside another file, on a part of one, and on
a boot image. The file is read once, a few MiB at a time.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from updater.base.sizes import MIB
from updater.patch.deflate_streams import GZIP_HEADER, gzip_member, zip_entry
from updater.patch.hash_tree import Read

try:
    from updater.patch._puff import measure_block
except ImportError:
    from updater.patch.puff import measure_block

PROGRAM_HEADER = rb"\x7fELF[\x01\x02]\x01\x01.{57}|dex\n03[5789]\0.{28}"

_HEADERS = re.compile(
    rb"PK\x03\x04.{4}[\x00\x08]\x00.{20}|" + GZIP_HEADER + b"|" + PROGRAM_HEADER, re.DOTALL
)
_LONGEST_HEADER = 64
_LARGEST_BLOCK, _LARGEST_PUFF = MIB, 8 * MIB
_WINDOW_SIZE = 3 * MIB


class DeflateBlock(NamedTuple):
    """Counts bits. Android 9's puffin fails on a block that `ends_early`."""

    start: int
    end: int
    ends_early: bool = False


class Member(NamedTuple):
    """This is a deflate stream, a program, or what a zip stores as it is."""

    name: bytes  # of the zip entry, or else the header's first bytes
    start: int
    end: int
    crc: int
    blocks: tuple[DeflateBlock, ...] = ()  # but for the stored ones
    is_program: bool = False


def find_members(read: Read, size: int) -> Iterator[Member]:
    """Yields the members in order. Those inside a stored one follow it."""
    window, position = _Window(read, size), 0
    stored = Member(b"", -1, -1, 0)
    while header := window.search(position):
        at = window.start + header.start()
        position = at + 1
        if header[0].startswith(b"PK"):
            name, start = zip_entry(header)
            method, crc, length = struct.unpack_from("<8xH4xII", header[0])
            start += window.start
            if not method:
                yield (stored := Member(name, start, min(start + length, size), crc))
                continue
            member = _stream(window, name, start)
        elif header[0].startswith(b"\x1f"):
            member = _stream(window, b"\x1f", window.start + gzip_member(header)[1])
        else:
            name = stored.name if stored.start == at else b""
            member = _program(window, name + header[0][:3], at, at + _program_size(header[0]))
        if member:
            yield member
            position = member.end


class _Window:
    def __init__(self, read: Read, size: int) -> None:
        self._read, self.size = read, size
        self.start, self._data = 0, b""

    def at(self, offset: int) -> memoryview:
        """Returns what follows the offset: as much as the largest block, unless the file ends."""
        end = min(offset + _LARGEST_BLOCK, self.size)
        if offset < self.start or end > self.start + len(self._data):
            self.start, self._data = offset, b""
            self._data = self._read(offset, min(_WINDOW_SIZE, self.size - offset))
        return memoryview(self._data)[offset - self.start :][:_LARGEST_BLOCK]

    def search(self, position: int) -> re.Match[bytes] | None:
        while position < self.size:
            self.at(position)
            first = position - self.start
            if header := _HEADERS.search(self._data, first, first + _LARGEST_BLOCK // 2):
                return header
            position += _LARGEST_BLOCK // 2 - _LONGEST_HEADER
        return None


def _stream(window: _Window, name: bytes, start: int) -> Member | None:
    blocks, bit, crc = [], 8 * start, 0
    while bit < 8 * window.size:
        data, skip = window.at(bit // 8), bit % 8
        try:
            length, reach = measure_block(data, skip, _LARGEST_PUFF)
        except ValueError:
            break
        head, covered = int.from_bytes(data[:2], "little") >> skip, (skip + length + 7) // 8
        if head & 0b110:
            blocks.append(DeflateBlock(bit, bit + length, skip + reach > 8 * covered))
        bit, crc = bit + length, zlib.crc32(data[:covered], crc)
        if head & 1:
            return Member(name, start, (bit + 7) // 8, crc, tuple(blocks))
    # A stream that is cut short is still worth having, but chance makes a block or two as well.
    return Member(name, start, (bit + 7) // 8, crc, tuple(blocks)) if len(blocks) > 2 else None


def _program_size(header: bytes) -> int:
    """Goes by the header alone. An ELF file nearly always ends with its table of sections."""
    if header.startswith(b"dex"):
        return int.from_bytes(header[32:36], "little")
    table, entry_size, count = struct.unpack_from(
        "<32xI10xHH" if header[4] == 1 else "<40xQ10xHH", header
    )
    return int(table + entry_size * count)


def _program(window: _Window, name: bytes, start: int, end: int) -> Member | None:
    if not start + _LONGEST_HEADER < end <= window.size:
        return None
    crc = 0
    for offset in range(start, end, _LARGEST_BLOCK):
        crc = zlib.crc32(window.at(offset)[: end - offset], crc)
    return Member(name, start, end, crc, is_program=True)
