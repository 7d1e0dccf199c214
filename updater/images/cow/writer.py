"""Writes a COW of either version, from its start or from a label.

What precedes a label has lasted and is never changed, so a writer can go on from there whatever a
power cut has left behind it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from updater.base.block_device import BlockDevice, Buffer
from updater.base.cores import core_count
from updater.base.host_io import is_zeros
from updater.base.sizes import KIB, MIB
from updater.errors import DeviceError
from updater.images.cow import format as layout
from updater.images.cow.compression import compressor
from updater.images.cow.format import Compression, Header, Operation
from updater.images.cow.reader import Array, Cow, Position, read_cow

_CLUSTER_SIZE = 200
_RESUME_POINTS = 4
_SEQUENCE_PIECE = 8 * KIB
_MOST_GROWTH = 32  # of a block that gz or brotli cannot shrink
_SLOW = Compression.GZ, Compression.BROTLI, Compression.ZSTD
_UNITS_PER_THREAD = 16


class CowFullError(DeviceError):
    def __init__(self, store: BlockDevice) -> None:
        super().__init__(
            f"the COW {store.name} has outgrown its {store.size} bytes, so the payload's estimate "
            "of its size is too small"
        )


@dataclass(frozen=True)
class CowOptions:
    version: int = 2
    compression: Compression = Compression.NONE
    level: int | None = None
    block_size: int = 4 * KIB
    unit_size: int = 0  # the most that version 3 compresses as one; 0 is a block
    scratch_size: int = layout.SCRATCH_SIZE

    def most_needed(self, operations: int, data_blocks: int, sequence: int, labels: int) -> int:
        """Returns a size that such a COW cannot outgrow, whatever its data."""
        header = self.header(operations, sequence)
        if self.version == 3:
            return header.data_offset + data_blocks * self.block_size
        plain = layout.stays_plain(self.version, self.compression)
        data = data_blocks * (self.block_size + (0 if plain else _MOST_GROWTH)) + 4 * sequence
        slots = operations + labels + 4 * sequence // _SEQUENCE_PIECE + 1
        tables = (slots // (_CLUSTER_SIZE - 1) + 1) * _CLUSTER_SIZE * layout.OPERATION_V2.size
        return header.scratch_end + tables + data + layout.FOOTER_SIZE

    def header(self, max_operations: int, sequence: int) -> Header:
        if self.version == 2:
            return Header(2, self.block_size, _CLUSTER_SIZE, scratch_size=self.scratch_size)
        return Header(
            3,
            self.block_size,
            scratch_size=self.scratch_size,
            sequence_length=sequence,
            max_resume_points=_RESUME_POINTS,
            max_operations=max_operations,
            compression=self.compression,
            unit_size=self.unit_size or self.block_size,
        )


def start_cow(
    store: BlockDevice, options: CowOptions, max_operations: int, sequence: Sequence[int] | Array
) -> "CowWriter":
    """`sequence` is the blocks of all copies and xors, in the order of their merge."""
    header = options.header(max_operations, len(sequence))
    if options.version == 2:
        data = header.scratch_end + header.cluster_size * layout.OPERATION_V2.size
        writer: CowWriter = _WriterV2(store, options, header, Position(0, data, header.scratch_end))
    else:
        writer = _WriterV3(store, options, header, Position(0, header.data_offset))
    writer.begin(np.asarray(sequence, "<u4").tobytes())
    return writer


def resume_cow(store: BlockDevice, options: CowOptions, label: int) -> "CowWriter":
    """Drops what follows the label. Raises CowError if that is not there."""
    cow = read_cow(store, store.name, label=label)
    if cow.header.version == 2:
        return _WriterV2(store, options, cow.header, cow.end)
    return _WriterV3(store, options, cow.header, cow.end, cow.labels, label)


class CowWriter(ABC):
    """No block may be given twice. Data is whole blocks."""

    def __init__(
        self, store: BlockDevice, options: CowOptions, header: Header, start: Position
    ) -> None:
        self._store, self._options, self._header = store, options, header
        self._count = start.operations
        self._data_end = start.data_offset
        self._table, self._data = bytearray(), bytearray()  # not yet written

    def copy(self, block: int, source_block: int) -> None:
        self._add(Operation.COPY, block, source_block)

    def zero(self, block: int, count: int = 1) -> None:
        for number in range(block, block + count):
            self._add(Operation.ZERO, number, 0)

    def xor(self, block: int, source_offset: int, difference: Buffer) -> None:
        """Each block of `difference` is a new one, xored with the old bytes at the offset."""
        size, view = self._header.block_size, memoryview(difference)
        units = [view[at : at + size] for at in range(0, len(view), size)]
        for index, data in enumerate(self._compressed(units)):
            self._add(Operation.XOR, block + index, source_offset + index * size, data)

    def replace(self, block: int, data: Buffer) -> None:
        """A unit of zeros takes no space."""
        size, rest = self._header.block_size, memoryview(data)
        most, units = max(self._header.unit_size, size), []
        while rest:
            length = min(most, 1 << len(rest).bit_length() - 1)
            if is_zeros(rest[:length]):
                self.zero(block, length // size)
            else:
                units.append((block, rest[:length]))
            block, rest = block + length // size, rest[length:]
        packed = self._compressed([unit for _, unit in units])
        for (first, unit), stored in zip(units, packed, strict=True):
            self._add(Operation.REPLACE, first, None, stored, len(unit) // size)

    def so_far(self) -> Cow:
        self._flush()
        return read_cow(self._store, self._store.name, operations=self._count)

    def begin(self, sequence: bytes) -> None:
        # The scratch area's first byte says whether the rest of it counts.
        self._write(0, self._header.pack() + b"\0" * bool(self._header.scratch_size))
        self._write_sequence(sequence)

    @abstractmethod
    def label(self, label: int) -> None:
        """Writes a label, and syncs. Labels must grow."""

    @abstractmethod
    def finish(self) -> int:
        """Syncs, and returns the COW's length. Its last label stays good."""

    @abstractmethod
    def _write_sequence(self, sequence: bytes) -> None: ...

    @abstractmethod
    def _add(
        self, kind: Operation, block: int, source: int | None, data: Buffer = b"", blocks: int = 1
    ) -> None:
        """With no source, the place of the data is stored instead."""

    @abstractmethod
    def _table_end(self) -> int:
        """Says where the next operation goes."""

    def _flush(self) -> None:
        self._write(self._table_end() - len(self._table), self._table)
        self._write(self._data_end - len(self._data), self._data)
        self._table, self._data = bytearray(), bytearray()

    def _write(self, offset: int, data: Buffer) -> None:
        if data and offset + len(data) > self._store.size:
            raise CowFullError(self._store)
        if data:
            self._store.write(offset, data)

    def _compressed(self, units: Sequence[Buffer]) -> Sequence[Buffer]:
        compression = self._options.compression
        if compression is Compression.NONE:
            return units
        threads = min(core_count(), len(units) // _UNITS_PER_THREAD) if compression in _SLOW else 1
        if threads < 2:
            return self._compress(units)
        share = -(-len(units) // threads)
        with ThreadPoolExecutor(threads) as pool:
            shares = (units[at : at + share] for at in range(0, len(units), share))
            return [data for done in pool.map(self._compress, shares) for data in done]

    def _compress(self, units: Sequence[Buffer]) -> list[Buffer]:
        options = self._options
        packed: list[Buffer] = list(map(compressor(options.compression, options.level), units))
        if not layout.stays_plain(options.version, options.compression):
            return packed
        return [min(pair, key=len) for pair in zip(units, packed, strict=True)]


class _WriterV2(CowWriter):
    def __init__(
        self, store: BlockDevice, options: CowOptions, header: Header, start: Position
    ) -> None:
        super().__init__(store, options, header, start)
        self._cluster, self._used = start.cluster_offset, start.in_cluster

    def label(self, label: int) -> None:
        self._add(Operation.LABEL, 0, label)
        self._flush()
        self._store.sync()

    def finish(self) -> int:
        self._end_cluster()
        size = self._count * layout.OPERATION_V2.size
        padding = layout.FOOTER_SIZE - layout.OPERATION_V2.size
        footer = layout.OPERATION_V2.pack(Operation.FOOTER, 0, padding, size, self._count)
        self._write(self._cluster, footer + bytes(padding))
        self._store.sync()
        return self._cluster + layout.FOOTER_SIZE

    def _write_sequence(self, sequence: bytes) -> None:
        for at in range(0, len(sequence), _SEQUENCE_PIECE):
            self._add(Operation.SEQUENCE, 0, None, sequence[at : at + _SEQUENCE_PIECE])

    def _add(
        self, kind: Operation, block: int, source: int | None, data: Buffer = b"", blocks: int = 1
    ) -> None:
        if self._used == self._header.cluster_size - 1:
            self._end_cluster()
        compression = self._options.compression if data and kind != Operation.SEQUENCE else 0
        source = self._data_end if source is None else source
        self._table += layout.OPERATION_V2.pack(kind, compression, len(data), block, source)
        self._data += data
        self._count, self._used = self._count + 1, self._used + 1
        self._data_end += len(data)

    def _end_cluster(self) -> None:
        self._count, self._used = self._count + 1, self._used + 1
        distance = self._data_end - self._table_end()
        self._table += layout.OPERATION_V2.pack(Operation.CLUSTER, 0, 0, 0, distance)
        self._flush()
        self._cluster, self._used = self._data_end, 0
        self._data_end += self._header.cluster_size * layout.OPERATION_V2.size

    def _table_end(self) -> int:
        return self._cluster + self._used * layout.OPERATION_V2.size


class _WriterV3(CowWriter):
    def __init__(
        self,
        store: BlockDevice,
        options: CowOptions,
        header: Header,
        start: Position,
        labels: Sequence[int] = (),
        last_label: int | None = None,
    ) -> None:
        super().__init__(store, options, header, start)
        self._labels = list(labels)
        self._slot = -1 if last_label is None else self._labels.index(last_label)

    def label(self, label: int) -> None:
        # Only one point is rewritten, and never the last, which may be the one to go on from.
        following = (self._slot + 1) % self._header.max_resume_points
        self._slot = self._labels.index(label) if label in self._labels else following
        self._labels[self._slot : self._slot + 1] = [label]
        offset = self._header.resume_offset + self._slot * layout.RESUME_POINT.size
        self._write(offset, layout.RESUME_POINT.pack(label, self._count))
        self.finish()

    def finish(self) -> int:
        self._flush()
        counted = replace(self._header, operations=self._count, resume_points=len(self._labels))
        self._write(0, counted.pack())
        self._store.sync()
        return self._data_end

    def _write_sequence(self, sequence: bytes) -> None:
        points = bytes(self._header.table_offset - self._header.resume_offset)
        self._write(self._header.scratch_end, sequence + points)

    def _add(
        self, kind: Operation, block: int, source: int | None, data: Buffer = b"", blocks: int = 1
    ) -> None:
        if self._count == self._header.max_operations:
            raise CowFullError(self._store)
        source = self._data_end if source is None else source
        source |= kind << layout.TYPE_SHIFT | blocks.bit_length() - 1 << layout.SPAN_SHIFT
        self._table += layout.OPERATION_V3.pack(len(data), block, source)
        self._data += data
        self._count += 1
        self._data_end += len(data)
        if len(self._table) + len(self._data) >= MIB:
            self._flush()

    def _table_end(self) -> int:
        return self._header.table_offset + self._count * layout.OPERATION_V3.size
