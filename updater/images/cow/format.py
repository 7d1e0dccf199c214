"""Defines the headers and constants of COW versions 2 and 3. All is little-endian and packed.

version 2   header, scratch, clusters (each its operations and then their data), footer
version 3   header, scratch, sequence, resume points, operations, data
"""

import struct
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

from updater.base.sizes import KIB, MIB
from updater.errors import PackageError

MAGIC = b"!!WOcwoC"
VERSIONS = 2, 3
SCRATCH_SIZE = 2 * MIB
MAX_SCRATCH_SIZE = 16 * MIB

OPERATION_V2 = struct.Struct("<BBHQQ")  # type, compression, data length, block, source
OPERATION_V3 = struct.Struct("<IIQ")  # data length, block, and the source with these two in it:
TYPE_SHIFT, SPAN_SHIFT = 60, 57
SOURCE_MASK = 2**48 - 1
RESUME_POINT = struct.Struct("<QQ")  # a label, and the number of operations before it
FOOTER_SIZE = 84

_COMMON = struct.Struct("<8s5HIIQI")
_ADDED_IN_V3 = struct.Struct("<QIIQQII")
MAX_HEADER_SIZE = _COMMON.size + _ADDED_IN_V3.size
_BLOCK_SIZES = [2**bits for bits in range(9, 16)]


class CowError(PackageError):
    """A COW is damaged, or does not fit its partition."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"the COW {name} is damaged: {problem}")


class Operation(IntEnum):
    COPY = 1
    REPLACE = 2
    ZERO = 3
    LABEL = 4
    CLUSTER = 5
    XOR = 6
    SEQUENCE = 7
    FOOTER = 255


class Compression(IntEnum):
    NONE = 0
    GZ = 1
    BROTLI = 2
    LZ4 = 3
    ZSTD = 4


@dataclass(frozen=True)
class Header:
    version: int
    block_size: int = 4 * KIB
    cluster_size: int = 0  # in operations; only version 2 has clusters
    merged: int = 0  # how many operations are in the base already, in the order of the merge
    scratch_size: int = 0
    # The rest is stored only by version 3.
    sequence_length: int = 0
    resume_points: int = 0
    max_resume_points: int = 0
    operations: int = 0
    max_operations: int = 0
    compression: int = Compression.NONE
    unit_size: int = 0  # the most that is compressed as one

    @classmethod
    def unpack(cls, data: bytes, name: str) -> Self:
        if not data.startswith(MAGIC):
            raise CowError(name, f"it starts with {data[:8].hex() or 'nothing'}, not {MAGIC.hex()}")
        padded = data.ljust(MAX_HEADER_SIZE, b"\0")
        _, major, minor, size, footer_size, operation_size, *fields = _COMMON.unpack_from(padded)
        if major not in VERSIONS or minor:
            raise CowError(name, f"it has version {major}.{minor}, and 2.0 and 3.0 are known")
        if major == 3:
            fields += _ADDED_IN_V3.unpack_from(padded, _COMMON.size)
        header = cls(major, *fields)
        if len(data) < header.size:
            raise CowError(name, f"it ends at byte {len(data)}, inside its header")
        if (found := (size, footer_size, operation_size)) != header._sizes:
            problem = f"its header, footer and operations have {found} bytes, not {header._sizes}"
            raise CowError(name, problem)
        if fault := header._problem():
            raise CowError(name, fault)
        # Android goes on counting after the oldest points have been dropped.
        return replace(header, resume_points=min(header.resume_points, header.max_resume_points))

    def pack(self) -> bytes:
        fields = self.block_size, self.cluster_size, self.merged, self.scratch_size
        common = _COMMON.pack(MAGIC, self.version, 0, *self._sizes, *fields)
        if self.version == 2:
            return common
        counts = self.resume_points, self.max_resume_points, self.operations, self.max_operations
        packing = self.compression, self.unit_size
        return common + _ADDED_IN_V3.pack(self.sequence_length, *counts, *packing)

    @property
    def size(self) -> int:
        return _COMMON.size if self.version == 2 else MAX_HEADER_SIZE

    @property
    def scratch_end(self) -> int:
        return self.size + self.scratch_size

    @property
    def resume_offset(self) -> int:
        return self.scratch_end + 4 * self.sequence_length

    @property
    def table_offset(self) -> int:
        return self.resume_offset + RESUME_POINT.size * self.max_resume_points

    @property
    def data_offset(self) -> int:
        return self.table_offset + OPERATION_V3.size * self.max_operations

    @property
    def _sizes(self) -> tuple[int, int, int]:
        if self.version == 2:
            return self.size, FOOTER_SIZE, OPERATION_V2.size
        return self.size, 0, OPERATION_V3.size

    def _problem(self) -> str | None:
        if self.block_size not in _BLOCK_SIZES:
            return f"it has blocks of {self.block_size} bytes"
        if self.cluster_size == 1 or (self.cluster_size and self.version == 3):
            return f"it has clusters of {self.cluster_size} operations"
        if self.scratch_size > MAX_SCRATCH_SIZE:
            return f"it has {self.scratch_size} bytes of scratch; the limit is {MAX_SCRATCH_SIZE}"
        if self.operations > self.max_operations:
            return f"it has {self.operations} operations in a table for {self.max_operations}"
        if self.sequence_length > self.max_operations:
            return f"its sequence has {self.sequence_length} blocks, more than it has operations"
        if self.compression > max(Compression):
            return f"it has the unknown compression {self.compression}"
        return None


def stays_plain(version: int, compression: int) -> bool:
    """Tells whether data as long as its blocks is stored as it is, rather than compressed."""
    return version == 3 or compression not in (Compression.GZ, Compression.BROTLI)
