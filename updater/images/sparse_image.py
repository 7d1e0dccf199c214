"""Android's sparse images, as img2simg and fastboot write them.

A header is followed by chunks, each standing for a run of blocks: raw bytes, four bytes repeated,
or "don't care". Opening reads only the chunk headers. A CRC chunk covers no blocks and, as in
fastboot, is not checked.
"""

import bisect
import struct
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from updater.base.sizes import MIB, TIB
from updater.base.source import ReadableAt
from updater.errors import PackageError
from updater.package.kind import FileKind, file_kind

MAX_CHUNKS = 1 << 20
MAX_SIZE = 4 * TIB

_HEADER = struct.Struct("<4sHHHHIIII")
_CHUNK = struct.Struct("<HHII")
_CRC_CHUNK = 0xCAC4
_WORD = 4


class RegionKind(Enum):
    RAW = 0xCAC1
    FILL = 0xCAC2
    DONT_CARE = 0xCAC3


class Region(NamedTuple):
    """A run of the expanded image, in bytes."""

    kind: RegionKind
    offset: int
    length: int
    stored_at: int  # where a raw run's bytes are in the sparse file
    pattern: bytes  # what any other run repeats

    @property
    def is_zeros(self) -> bool:
        return self.kind is not RegionKind.RAW and not any(self.pattern)


def is_sparse_image(header: bytes) -> bool:
    return file_kind(header) is FileKind.SPARSE


class SparseImage:
    """The expanded image. Don't-care runs read as zeros."""

    def __init__(self, source: ReadableAt, name: str = "the image") -> None:
        self._source = source
        self._name = name
        header = _HEADER.unpack(self._stored(0, _HEADER.size))
        magic, major, _, header_size, chunk_header_size, block_size, blocks, chunks, _ = header
        self._require(is_sparse_image(magic), "it has another magic number")
        self._require(major == 1, f"it has version {major}, and only 1 is known")
        self._require(
            header_size >= _HEADER.size and chunk_header_size >= _CHUNK.size,
            "its headers are too short",
        )
        self._require(block_size and not block_size % _WORD, f"its blocks have {block_size} bytes")
        self._require(chunks <= MAX_CHUNKS, f"it has {chunks} chunks; the limit is {MAX_CHUNKS}")
        self.block_size: int = block_size
        self.size: int = blocks * block_size
        self._require(self.size <= MAX_SIZE, f"it has {self.size} bytes; the limit is {MAX_SIZE}")
        self._regions = list(self._scan(header_size, chunk_header_size, chunks))

    def regions(self) -> Iterator[Region]:
        """In order, and covering the whole image."""
        return iter(self._regions)

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise PackageError(
                f"cannot read bytes {offset} to {offset + length} of {self._name}, "
                f"which expands to {self.size} bytes"
            )
        index = bisect.bisect_right(self._regions, offset, key=lambda region: region.offset) - 1
        pieces = []
        while length:
            region = self._regions[index]
            skipped = offset - region.offset
            taken = min(length, region.length - skipped)
            pieces.append(self._read_within(region, skipped, taken))
            offset, length, index = offset + taken, length - taken, index + 1
        return b"".join(pieces)

    def chunks(self, region: Region) -> Iterator[bytes]:
        """A region's bytes, at most 1 MiB at a time."""
        for skipped in range(0, region.length, MIB):
            yield self._read_within(region, skipped, min(MIB, region.length - skipped))

    def _read_within(self, region: Region, skipped: int, length: int) -> bytes:
        if region.kind is RegionKind.RAW:
            return self._source.read(region.stored_at + skipped, length)
        if region.is_zeros:
            return bytes(length)
        phase = skipped % _WORD
        return (region.pattern * (length // _WORD + 2))[phase : phase + length]

    def _scan(self, position: int, header_size: int, count: int) -> Iterator[Region]:
        offset = 0
        for number in range(1, count + 1):
            code, _, blocks, total = _CHUNK.unpack(self._stored(position, _CHUNK.size))
            length, body = blocks * self.block_size, position + header_size
            expected = self._body_size(code, length, number)
            self._require(
                total == header_size + expected,
                f"chunk {number} has {total} bytes where {header_size + expected} are expected",
            )
            position += total
            self._require_stored(position)
            if length and code != _CRC_CHUNK:
                kind = RegionKind(code)
                pattern = self._stored(body, _WORD) if kind is RegionKind.FILL else b""
                yield Region(kind, offset, length, body, pattern)
                offset += length
        self._require(offset == self.size, f"its chunks hold {offset} of its {self.size} bytes")

    def _body_size(self, code: int, length: int, number: int) -> int:
        if code == RegionKind.RAW.value:
            return length
        if code == RegionKind.DONT_CARE.value:
            return 0
        known = code in (RegionKind.FILL.value, _CRC_CHUNK)
        self._require(known, f"chunk {number} has the unknown type {code:#x}")
        return _WORD

    def _stored(self, offset: int, length: int) -> bytes:
        self._require_stored(offset + length)
        return self._source.read(offset, length)

    def _require_stored(self, end: int) -> None:
        self._require(end <= self._source.size, f"it is cut off after {self._source.size} bytes")

    def _require(self, condition: object, problem: str) -> None:
        if not condition:
            raise PackageError(f"{self._name} is not a valid Android sparse image: {problem}")
