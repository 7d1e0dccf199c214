"""Makes the blocks of a COW's operations, and shows the partition through its snapshot."""

from collections.abc import Callable

import numpy as np

from updater.base.block_device import BlockDevice, Buffer, ReadOnlyDevice
from updater.base.sizes import KIB
from updater.images.cow import scratch
from updater.images.cow.compression import decompressor
from updater.images.cow.format import Compression, CowError, Operation
from updater.images.cow.reader import Array, Cow, Readable

_GAP_READ_OVER = 16 * KIB  # a cluster's operations lie between its data and that of the last


class SnapshotView(ReadOnlyDevice):
    """This view is right at any point of a merge, but does not follow one.

    Past the base there are zeros.
    """

    def __init__(self, name: str, size: int, cow: Cow, source: Readable, base: Readable) -> None:
        super().__init__(name, size)
        check_fit(cow, source.size, size)
        self._cow, self._source, self._base = cow, source, base
        self._saved = scratch.saved_blocks(cow)
        self._numbers, self._starts = cow.by_block
        if merged := cow.header.merged + len(self._saved):
            pending = np.ones(len(cow.rows), bool)
            pending[cow.merge_order[:merged]] = False
            pending = pending[self._numbers]
            self._numbers, self._starts = self._numbers[pending], self._starts[pending]

    def _read(self, offset: int, length: int) -> bytes:
        size = self._cow.header.block_size
        first, end = offset // size, -(-(offset + length) // size)
        low, high = self._starts.searchsorted(np.array([first, end], np.uint32))
        rows = self._cow.rows[self._numbers[max(low - 1, 0) : high]]
        rows = rows[rows["block"] + rows["blocks"] > first]
        position = start = min([first, *rows["block"][:1].tolist()]) * size
        pieces: list[Buffer] = []
        units = make_units(self._cow, rows, self._source)
        for block, unit in zip(rows["block"].tolist(), units, strict=True):
            if position < block * size:
                pieces.append(self._untouched(position, block * size))
            pieces.append(unit)
            position = block * size + len(unit)
        if position < end * size:
            pieces.append(self._untouched(position, end * size))
        return b"".join(pieces)[offset - start :][:length]

    def _untouched(self, start: int, end: int) -> Buffer:
        present = min(end, self._base.size) - start
        data = bytearray(self._base.read(start, present) if present > 0 else b"")
        data += bytes(end - start - len(data))
        size = self._cow.header.block_size
        for block in self._saved.keys() & range(start // size, end // size) if self._saved else ():
            data[block * size - start : (block + 1) * size - start] = self._saved[block]
        return data


def check_fit(cow: Cow, source_size: int, size: int) -> None:
    if cow.image_size > size:
        raise CowError(cow.name, f"it writes up to byte {cow.image_size} of a partition of {size}")
    if cow.source_size > source_size:
        problem = f"it reads up to byte {cow.source_size} of an old partition of {source_size}"
        raise CowError(cow.name, problem)


def make_units(cow: Cow, rows: Array, source: Readable) -> list[Buffer]:
    """Returns what each row writes. Rows in the order of their blocks take the fewest reads."""
    size, kinds = cow.header.block_size, rows["type"]
    units: list[Buffer] = [bytes(size)] * len(rows)
    places = np.flatnonzero(rows["length"])
    own = rows[places]
    decoders: dict[int, Callable[[Buffer, int], bytes | None]] = {
        kind: decompressor(kind) for kind in set(own["compression"].tolist()) if kind
    }
    columns = places.tolist(), own["compression"].tolist(), own["blocks"].tolist()
    stored = _gather(cow.store, own["data"], own["length"])
    for place, compression, blocks, data in zip(*columns, stored, strict=True):
        unit = decoders[compression](data, blocks * size) if compression else data
        if unit is None:
            kind, block = Compression(compression).name.lower(), rows["block"][place]
            raise CowError(cow.name, f"the {kind} data of block {block} cannot be decompressed")
        units[place] = unit
    places = np.flatnonzero((kinds == Operation.COPY) | (kinds == Operation.XOR))
    old = _gather(source, rows["source"][places], np.full(len(places), size))
    is_xor = (kinds[places] == Operation.XOR).tolist()
    for place, data, combines in zip(places.tolist(), old, is_xor, strict=True):
        units[place] = xor(units[place], data) if combines else data
    return units


def xor(one: Buffer, other: Buffer) -> bytes:
    return (np.frombuffer(one, np.uint8) ^ np.frombuffer(other, np.uint8)).tobytes()


def write_units(base: BlockDevice, size: int, rows: Array, units: list[Buffer]) -> None:
    """The rows are in the order of their blocks. Neighbours are written as one."""
    blocks, is_zero = rows["block"].astype(np.int64), rows["type"] == Operation.ZERO
    breaks = (blocks[1:] != blocks[:-1] + rows["blocks"][:-1]) | (is_zero[1:] != is_zero[:-1])
    for first, end in runs(breaks):
        if is_zero[first]:
            base.zero(int(blocks[first]) * size, (end - first) * size)
        else:
            base.write(int(blocks[first]) * size, b"".join(units[first:end]))


def _gather(store: Readable, offsets: Array, lengths: Array) -> list[memoryview]:
    """Pieces that follow each other closely are read as one."""
    if not len(offsets):
        return []
    gaps = offsets[1:] - offsets[:-1] - lengths[:-1]
    starts, ends = offsets.tolist(), (offsets + lengths).tolist()
    pieces = []
    for first, end in runs((gaps < 0) | (gaps > _GAP_READ_OVER)):
        origin = starts[first]
        data = memoryview(store.read(origin, ends[end - 1] - origin))
        pieces += [data[starts[at] - origin : ends[at] - origin] for at in range(first, end)]
    return pieces


def runs(breaks: Array) -> list[tuple[int, int]]:
    """`breaks` says of each item but the last whether its run ends with it."""
    edges = (np.flatnonzero(breaks) + 1).tolist()
    return list(zip([0, *edges], [*edges, len(breaks) + 1], strict=True))
