"""The operations of a partition, in bytes rather than blocks, and I/O along their extents."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from updater.base.block_device import CHUNK_SIZE, BlockDevice, Buffer
from updater.base.host_io import is_zeros
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import (
    Extent,
    OperationType,
    PartitionUpdate,
    operation_name,
)

Extents = Sequence[tuple[int, int]]  # each an offset and a length

ERASURES = frozenset({OperationType.ZERO, OperationType.DISCARD})
REPLACEMENTS = frozenset(kind for kind in OperationType if kind.name.startswith("REPLACE"))
BSDIFFS = frozenset({OperationType.SOURCE_BSDIFF, OperationType.BROTLI_BSDIFF})
LZ4DIFFS = frozenset({OperationType.LZ4DIFF_BSDIFF, OperationType.LZ4DIFF_PUFFDIFF})
PATCHES = BSDIFFS | LZ4DIFFS | {OperationType.PUFFDIFF, OperationType.ZUCCHINI}
SOURCE_READERS = PATCHES | {OperationType.SOURCE_COPY}
SUPPORTED = ERASURES | REPLACEMENTS | SOURCE_READERS

_EXTENTS_SHOWN = 6


class InstallStep(NamedTuple):
    partition: str
    number: int  # within the partition, from 0
    type: int
    data_offset: int
    data_length: int
    data_sha256: bytes
    source: Extents
    source_size: int
    source_sha256: bytes
    target: Extents
    target_size: int
    block_size: int

    def __str__(self) -> str:
        return f"operation {self.number} ({operation_name(self.type)}) of {self.partition}"

    def failure(
        self, problem: str, code: ErrorCode = ErrorCode.kDownloadOperationExecutionError
    ) -> PayloadError:
        return PayloadError(code, f"{self}: {problem}")

    def blocks(self, extents: Extents) -> str:
        """Describes the blocks in a form such as "0-15, 40"."""
        size = self.block_size
        spans = [(at // size, (at + length) // size - 1) for at, length in extents[:_EXTENTS_SHOWN]]
        listed = ", ".join(
            f"{first}-{last}" if last > first else f"{first}" for first, last in spans
        )
        return listed + (", ..." if len(extents) > _EXTENTS_SHOWN else "")


def operations_of(
    partition: PartitionUpdate, block_size: int, first: int = 0
) -> Iterator[InstallStep]:
    name, entries = partition.partition_name, partition.operations
    for number in range(first, len(entries)):
        entry = entries[number]
        source = _in_bytes(entry.src_extents, block_size) if entry.type in SOURCE_READERS else []
        target = _in_bytes(entry.dst_extents, block_size)
        yield InstallStep(
            name,
            number,
            entry.type,
            entry.data_offset,
            entry.data_length,
            entry.data_sha256_hash,
            source,
            sum(length for _, length in source),
            entry.src_sha256_hash,
            target,
            sum(length for _, length in target),
            block_size,
        )


def _in_bytes(extents: Iterable[Extent], block_size: int) -> Extents:
    return [(each.start_block * block_size, each.num_blocks * block_size) for each in extents]


def read_extents(partition: BlockDevice, extents: Extents) -> Iterator[bytes]:
    for offset, length in extents:
        yield from partition.chunks(offset, length)


def write_extents(partition: BlockDevice, extents: Extents, chunks: Iterable[bytes]) -> None:
    """The chunks are as long as the extents. Long runs of zeros stay holes on a virtual device."""
    remaining = iter(extents)
    offset = room = 0
    for chunk in chunks:
        blank = len(chunk) == CHUNK_SIZE and is_zeros(chunk)
        rest: Buffer = memoryview(chunk)
        while rest:
            while not room:
                offset, room = next(remaining)
            piece, rest = rest[:room], rest[room:]
            if blank:
                partition.zero(offset, len(piece))
            else:
                partition.write(offset, piece)
            offset, room = offset + len(piece), room - len(piece)
