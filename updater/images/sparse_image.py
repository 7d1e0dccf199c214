"""Android's sparse images, as img2simg and fastboot write them.

A header is followed by chunks, each standing for a run of blocks: raw bytes, four bytes repeated,
or "don't care". Opening reads only the chunk headers. A CRC chunk covers no blocks and, as in
fastboot, is not checked.
"""

import bisect
import struct
from array import array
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
    """This is a run of the expanded image, in bytes."""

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
    """Reads as the expanded image. Don't-care runs read as zeros."""

    def __init__(
        self,
        source: ReadableAt,
        name: str = "the image",
        lazy: bool = False,
        may_be_followed: bool = False,
    ) -> None:
        """If `lazy`, a chunk's header is read when it is needed, for a source that seeks slowly.

        Unless it `may_be_followed`, another sparse image after its end is an error.
        """
        self._may_be_followed = may_be_followed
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
        self._chunk_header_size: int = chunk_header_size
        self._count, self._scanned, self._next_header = chunks, 0, header_size
        # Arrays, as a million chunks would take 200 MiB as objects.
        self._bounds = array("Q", [0])  # where each region starts, and the last ends
        self._kinds = array("H")
        self._values = array("Q")  # the place of raw bytes, or the word of a fill
        if not lazy:
            self._stored(self.stored_size() - 1, 1)
            self._require_whole(self._bounds[-1] == self.size, self._bounds[-1])
            self._require_alone()

    def stored_size(self) -> int:
        """Says where the image ends in its source, which takes every chunk's header."""
        while self._scanned < self._count:
            self._scan_chunk()
        return int(self._next_header)

    def data_end(self) -> int:
        """Says where the don't-care run at the end of the expanded image starts."""
        self.stored_size()
        count = len(self._kinds)
        while count and self._kinds[count - 1] == RegionKind.DONT_CARE.value:
            count -= 1
        return self._bounds[count]

    def regions(self, start: int = 0, end: int | None = None) -> Iterator[Region]:
        """Yields the regions of a range in order, cut to fit it. The default is the whole image."""
        end = self.size if end is None else min(end, self.size)
        while start < end:
            while self._bounds[-1] <= start:
                self._require_whole(self._scanned < self._count, self._bounds[-1])
                self._scan_chunk()
            if self._bounds[-1] == self.size:
                self._require_alone()
            index = bisect.bisect_right(self._bounds, start) - 1
            skipped, stop = start - self._bounds[index], min(self._bounds[index + 1], end)
            kind, value = RegionKind(self._kinds[index]), self._values[index]
            if kind is RegionKind.FILL:
                pattern = (value.to_bytes(_WORD) * 2)[skipped % _WORD :][:_WORD]
                yield Region(kind, start, stop - start, 0, pattern)
            else:
                yield Region(kind, start, stop - start, value + skipped, b"")
            start = stop

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise PackageError(
                f"cannot read bytes {offset} to {offset + length} of {self._name}, "
                f"which expands to {self.size} bytes"
            )
        regions = self.regions(offset, offset + length)
        return b"".join(self._read_within(region, 0, region.length) for region in regions)

    def chunks(self, region: Region) -> Iterator[bytes]:
        """Yields a region's bytes, at most 1 MiB at a time."""
        for skipped in range(0, region.length, MIB):
            yield self._read_within(region, skipped, min(MIB, region.length - skipped))

    def _read_within(self, region: Region, skipped: int, length: int) -> bytes:
        if region.kind is RegionKind.RAW:
            return self._stored(region.stored_at + skipped, length)
        if region.is_zeros:
            return bytes(length)
        return (region.pattern * (length // _WORD + 1))[:length]

    def _scan_chunk(self) -> None:
        number, header_size = self._scanned + 1, self._chunk_header_size
        code, _, blocks, total = _CHUNK.unpack(self._stored(self._next_header, _CHUNK.size))
        length, value = blocks * self.block_size, self._next_header + header_size
        expected = header_size + self._body_size(code, length, number)
        self._require(
            total == expected, f"chunk {number} has {total} bytes where {expected} are expected"
        )
        if length and code != _CRC_CHUNK:
            end = self._bounds[-1] + length
            self._require_whole(end <= self.size, end)
            if code == RegionKind.FILL.value:
                value = int.from_bytes(self._stored(value, _WORD))
            self._bounds.append(end)
            self._kinds.append(code)
            self._values.append(value)
        self._scanned, self._next_header = number, self._next_header + total

    def _require_alone(self) -> None:
        """The first of several pieces would pass for the whole, with zeros for the others' data."""
        if self._may_be_followed:
            return
        if is_sparse_image(self._source.read(self.stored_size(), _WORD)):
            raise PackageError(
                f"{self._name} is several sparse images, joined as by `cat`. `ota extract` makes "
                "one image of it, if it is a file of this machine, in no archive or compression"
            )
        self._may_be_followed = True  # nothing follows, so there is no need to look again

    def _body_size(self, code: int, length: int, number: int) -> int:
        if code == RegionKind.RAW.value:
            return length
        if code == RegionKind.DONT_CARE.value:
            return 0
        known = code in (RegionKind.FILL.value, _CRC_CHUNK)
        self._require(known, f"chunk {number} has the unknown type {code:#x}")
        return _WORD

    def _stored(self, offset: int, length: int) -> bytes:
        if len(data := self._source.read(offset, length)) < length:
            self._require(False, f"it is cut off after {self._source.size} bytes")
        return data

    def _require_whole(self, condition: bool, held: int) -> None:
        self._require(condition, f"its chunks hold {held} of its {self.size} bytes")

    def _require(self, condition: object, problem: str) -> None:
        if not condition:
            raise PackageError(f"{self._name} is not a valid Android sparse image: {problem}")
