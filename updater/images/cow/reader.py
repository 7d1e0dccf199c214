"""Reads a COW's operations into one table, which is the same for both versions.

A partition of 4 GiB has a million operations, so they are rows of an array and not objects.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from updater.base.block_device import BlockDevice
from updater.base.sizes import GIB, format_size
from updater.base.source import ReadableAt
from updater.images.cow import format as layout
from updater.images.cow.format import Compression, CowError, Header, Operation
from updater.images.cow.order import Array as Array
from updater.images.cow.order import hazards

MAX_IMAGE_SIZE = 64 * GIB
MAX_OPERATIONS = 2**25

Readable = ReadableAt | BlockDevice

# `source` is in bytes, for a copy too. `compression` is NONE wherever the data is plain.
ROW = np.dtype(
    [
        ("type", "u1"),
        ("compression", "u1"),
        ("blocks", "u1"),
        ("block", "u4"),
        ("length", "u4"),
        ("data", "i8"),
        ("source", "i8"),
    ]
)

_STORED_V2 = np.dtype(
    [("type", "u1"), ("compression", "u1"), ("length", "<u2"), ("block", "<u8"), ("source", "<u8")]
)
_STORED_V3 = np.dtype([("length", "<u4"), ("block", "<u4"), ("source", "<u8")])
_WRITERS = Operation.COPY, Operation.REPLACE, Operation.ZERO, Operation.XOR
_MARKERS = Operation.LABEL, Operation.CLUSTER, Operation.SEQUENCE
_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Position:
    """Says where a writer would go on."""

    operations: int  # with those that write no block
    data_offset: int
    cluster_offset: int = 0
    in_cluster: int = 0


@dataclass
class Cow:
    name: str
    store: Readable
    header: Header
    rows: Array  # of the operations that write blocks, in the order of the file
    sequence: Array
    labels: list[int]
    end: Position

    @cached_property
    def by_block(self) -> tuple[Array, Array]:
        """Returns the rows' numbers in the order of their blocks, and those blocks."""
        numbers = np.argsort(self.rows["block"], kind="stable").astype(np.int32)
        starts = self.rows["block"][numbers]
        clashes = starts[:-1] + self.rows["blocks"][numbers[:-1]] > starts[1:]
        if clashes.any():
            raise CowError(self.name, f"two operations write block {starts[clashes.argmax() + 1]}")
        return numbers, starts

    @cached_property
    def reads_source(self) -> Array:
        return _reads_source(self.rows["type"])

    @cached_property
    def merge_order(self) -> Array:
        """Returns the rows' numbers: copies and xors, and then the rest.

        Raises if that would lose data.
        """
        numbers, reads = self.by_block[0], self.reads_source
        ordered = self._sequenced() if len(self.sequence) else np.flatnonzero(reads)
        block, source = self.rows["block"][ordered], self.rows["source"][ordered]
        if (late := hazards(block, source, self.header.block_size)).any():
            problem = f"block {block[late][0]} is made from one that its merge overwrites first"
            raise CowError(self.name, problem)
        in_file_order = self.header.version == 3 and not len(self.sequence)
        others = np.flatnonzero(~reads) if in_file_order else numbers[~reads[numbers]]
        if self.header.merged > len(self.rows):
            problem = f"{self.header.merged} of its {len(self.rows)} operations are merged"
            raise CowError(self.name, problem)
        return np.concatenate([ordered, others], dtype=np.int32)

    def check(self) -> None:
        """Raises CowError unless its operations can be merged. Their data is not read."""
        _ = self.merge_order

    @property
    def image_size(self) -> int:
        """Returns the size up to the last block that it writes. The partition may be larger."""
        ends = self.rows["block"] + self.rows["blocks"]
        return int(ends.max(initial=0)) * self.header.block_size

    @property
    def source_size(self) -> int:
        """Returns the size up to the last byte that it reads of the old partition."""
        last = int(self.rows["source"].max(initial=-1, where=self.reads_source))
        return last + self.header.block_size if last >= 0 else 0

    def _sequenced(self) -> Array:
        numbers, starts = self.by_block
        places = np.searchsorted(starts, self.sequence).clip(max=len(starts) - 1)
        if not len(starts) or (starts[places] != self.sequence).any():
            raise CowError(self.name, "its sequence names a block that no operation writes")
        named = numbers[places]
        left_out = self.reads_source.copy()
        left_out[named] = False
        named = named[self.reads_source[named]]
        if len(named) + left_out.sum() != self.reads_source.sum():
            raise CowError(self.name, "its sequence names a block twice")
        return np.concatenate([named, numbers[left_out[numbers]]])


def read_cow(
    store: Readable, name: str, *, label: int | None = None, operations: int | None = None
) -> Cow:
    """Reads a whole COW, or one that is being written: up to a label, or so many operations."""
    header = Header.unpack(store.read(0, min(layout.MAX_HEADER_SIZE, store.size)), name)
    table = _Table(store, name, header)
    end = (_read_v2 if header.version == 2 else _read_v3)(table, label, operations)
    rows, sequence = np.frombuffer(table.rows, ROW), np.frombuffer(table.sequence, "<u4")
    return Cow(name, store, header, rows, sequence, table.labels, end)


@dataclass
class _Table:
    store: Readable
    name: str
    header: Header
    rows: bytearray = field(default_factory=bytearray)
    sequence: bytearray = field(default_factory=bytearray)
    labels: list[int] = field(default_factory=list)

    def require(self, holds: Any, problem: str) -> None:
        if not np.all(holds):
            raise CowError(self.name, problem)

    def read(self, offset: int, length: int, what: str) -> bytes:
        self.require_within(offset + length, what)
        return self.store.read(offset, length)

    def require_within(self, end: int, what: str) -> None:
        if end > self.store.size:
            problem = f"it ends at byte {self.store.size}, and {what} would reach byte {end}"
            raise CowError(self.name, problem)

    def require_count(self, count: int) -> None:
        if count > MAX_OPERATIONS:
            raise CowError(self.name, f"it is past the limit of {MAX_OPERATIONS} operations")

    def add(self, kinds: Array, stored: Array, source: Array, data: Array, **columns: Any) -> None:
        """Checks operations that write blocks, and makes rows of them."""
        size = self.header.block_size
        if not (known := np.isin(kinds, _WRITERS)).all():
            raise CowError(self.name, f"it has an operation of type {kinds[known.argmin()]}")
        limit, most = format_size(MAX_IMAGE_SIZE), MAX_IMAGE_SIZE // size
        self.require(stored["block"] < most, f"it writes past the limit of {limit}")
        copies, replaces = kinds == Operation.COPY, kinds == Operation.REPLACE
        near = source < np.where(copies, most, MAX_IMAGE_SIZE)
        self.require(near | ~_reads_source(kinds), f"it reads past the limit of {limit}")
        rows = np.zeros(len(stored), ROW)
        rows["type"], rows["block"], rows["length"] = kinds, stored["block"], stored["length"]
        rows["data"], rows["source"] = data, source
        for column, values in columns.items():
            rows[column] = values
        self.require(~replaces | (rows["source"] == data), "an operation's data is out of place")
        rows["source"][copies] *= size
        self._settle_compression(rows, replaces | (kinds == Operation.XOR))
        self.rows += rows.tobytes()

    def _settle_compression(self, rows: Array, has_data: Array) -> None:
        length, unit = rows["length"], rows["blocks"].astype(np.int64) * self.header.block_size
        self.require(rows["compression"] <= max(Compression), "it has an unknown compression")
        plain = [each for each in Compression if layout.stays_plain(self.header.version, each)]
        is_plain = (length == unit) & np.isin(rows["compression"], plain)
        rows["compression"][is_plain | ~has_data] = Compression.NONE
        fits = np.where(rows["compression"], (length > 0) & (length <= 2 * unit), length == unit)
        self.require(np.where(has_data, fits, length == 0), "an operation has a wrong data length")


def _reads_source(kinds: Array) -> Array:
    found: Array = (kinds == Operation.COPY) | (kinds == Operation.XOR)
    return found


def _read_v2(table: _Table, label: int | None, operations: int | None) -> Position:
    slots, size = table.header.cluster_size, layout.OPERATION_V2.size
    offset, count = table.header.scratch_end, 0
    waiting: list[tuple[bytes, Array]] = []
    while True:
        table.require_within(offset + size, "its operations")
        room = min(slots or 1, (table.store.size - offset) // size, MAX_OPERATIONS)
        stored = np.frombuffer(table.store.read(offset, room * size), _STORED_V2)
        kinds = stored["type"]
        stops = (kinds == Operation.CLUSTER) | (kinds == Operation.FOOTER)
        if label is not None:
            stops |= (kinds == Operation.LABEL) & (stored["source"] == label)
        used = int(stops.argmax()) + 1 if stops.any() else room
        used = used if operations is None else min(used, operations - count)
        last = int(kinds[used - 1]) if used and stops[used - 1] else None
        taken = stored[: used - (last == Operation.FOOTER)]
        edges = np.cumsum([offset + (slots or 1) * size, *taken["length"].tolist()])
        waiting.append((taken.tobytes(), edges[:-1]))
        count += len(taken)
        table.require_count(count)
        if last in (Operation.FOOTER, Operation.LABEL) or (count == operations and not last):
            break
        if slots:
            table.require(last == Operation.CLUSTER, f"its cluster at byte {offset} has no end")
            distance = int(taken["source"][-1])
            table.require(offset + used * size + distance == edges[-1], "a cluster is out of place")
        offset = int(edges[-1])
        if len(waiting) * (slots or 1) >= _ROWS_AT_ONCE:
            _add_v2(table, waiting)
    _add_v2(table, waiting)
    if last != Operation.FOOTER:
        return Position(count, int(edges[-1]), offset, used)
    table.require(label is None, f"it has no label {label}")
    footer, end = stored[used - 1], offset + len(taken) * size + layout.FOOTER_SIZE
    table.require_within(end, "its footer")
    counted = (footer["source"], footer["block"]) == (count, count * size)
    table.require(counted, f"its footer counts {footer['source']} operations, and it has {count}")
    return Position(count, end)


def _add_v2(table: _Table, waiting: list[tuple[bytes, Array]]) -> None:
    stored = np.frombuffer(b"".join(cluster for cluster, _ in waiting), _STORED_V2)
    data = np.concatenate([offsets for _, offsets in waiting])
    waiting.clear()
    ends = (data + stored["length"])[stored["length"] > 0]
    table.require_within(int(ends.max(initial=0)), "its data")
    table.labels += stored["source"][stored["type"] == Operation.LABEL].tolist()
    for index in np.flatnonzero(stored["type"] == Operation.SEQUENCE):
        length = int(stored["length"][index])
        table.sequence += table.store.read(int(data[index]), length - length % 4)
    writes = ~np.isin(stored["type"], _MARKERS)
    stored, data = stored[writes], data[writes]
    kinds, source = stored["type"], stored["source"]
    table.add(kinds, stored, source, data, compression=stored["compression"], blocks=1)


def _read_v3(table: _Table, label: int | None, operations: int | None) -> Position:
    header, size = table.header, layout.OPERATION_V3.size
    table.require_count(max(header.max_operations, header.max_resume_points))
    table.sequence += table.read(header.scratch_end, 4 * header.sequence_length, "its sequence")
    length = header.resume_points * layout.RESUME_POINT.size
    points = list(
        layout.RESUME_POINT.iter_unpack(table.read(header.resume_offset, length, "its labels"))
    )
    table.labels += [point for point, _ in points]
    if label is not None:
        table.require(label in table.labels, f"it has no label {label}")
        operations = points[table.labels.index(label)][1]
    count = header.operations if operations is None else operations
    table.require(count <= header.max_operations, f"label {label} lies past its operations")
    position = header.data_offset
    for first in range(0, count, _ROWS_AT_ONCE):
        place = header.table_offset + first * size, min(_ROWS_AT_ONCE, count - first) * size
        stored = np.frombuffer(table.read(*place, "its operations"), _STORED_V3)
        ends = position + np.cumsum(stored["length"], dtype=np.int64)
        if ends[-1] > position:
            table.require_within(position := int(ends[-1]), "its data")
        kinds = stored["source"] >> layout.TYPE_SHIFT
        blocks = 1 << (stored["source"] >> layout.SPAN_SHIFT & 7)
        table.require((blocks == 1) | (kinds == Operation.REPLACE), "only a replace spans blocks")
        source, data = stored["source"] & layout.SOURCE_MASK, ends - stored["length"]
        table.add(kinds, stored, source, data, compression=header.compression, blocks=blocks)
    return Position(count, position)
