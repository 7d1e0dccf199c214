"""Finds the deflate streams in a file: zip entries and gzip members, wherever they lie.

Headers are searched for, and believed if a whole stream follows. Unlike reading a zip's directory,
that also works for a zip padded to whole blocks, a part of one, or one stored inside another file.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from updater.errors import PatchError
from updater.patch.deflate import inflate

GZIP_HEADER = rb"\x1f\x8b\x08[\x00-\x1f].{6}"

_HEADERS = re.compile(rb"PK\x03\x04.{4}\x08\x00.{20}|" + GZIP_HEADER, re.DOTALL)
_GZIP_CRC, _GZIP_EXTRA, _GZIP_NAME, _GZIP_COMMENT = 2, 4, 8, 16


class DeflateStream(NamedTuple):
    name: bytes  # of the zip entry; empty for a gzip member
    start: int
    end: int
    expanded_size: int


def find_streams(data: bytes, max_expanded_size: int) -> Iterator[DeflateStream]:
    """Yields the streams in order, but for empty ones and those over the limit."""
    position = 0
    while header := _HEADERS.search(data, position):
        name, start = zip_entry(header) if header[0].startswith(b"PK") else gzip_member(header)
        try:
            expanded, size = inflate(memoryview(data)[start:], max_expanded_size)
        except PatchError:
            position = header.start() + 1
            continue
        position = start + size
        if expanded:
            yield DeflateStream(name, start, position, len(expanded))


def zip_entry(header: re.Match[bytes]) -> tuple[bytes, int]:
    name_size, extra_size = struct.unpack("<HH", header[0][-4:])
    name_end = header.end() + name_size
    return header.string[header.end() : name_end], name_end + extra_size


def gzip_member(header: re.Match[bytes]) -> tuple[bytes, int]:
    data, flags, start = header.string, header[0][3], header.end()
    if flags & _GZIP_EXTRA:
        start += 2 + int.from_bytes(data[start : start + 2], "little")
    for text in _GZIP_NAME, _GZIP_COMMENT:
        if flags & text:
            start = data.find(b"\0", start) + 1 or len(data)
    return b"", start + (2 if flags & _GZIP_CRC else 0)
