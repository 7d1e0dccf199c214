"""In a COW's scratch area, a merge saves a batch of blocks that it could not make again.

As in Android: a state byte, then a list of blocks with the offsets of their data, ended by zeros,
and from 1/256 of the area on that data. The state byte is in the header's sector, so it changes
together with the count of merged operations.
"""

import struct
from collections.abc import Sequence
from dataclasses import replace

from updater.base.block_device import BlockDevice, Buffer
from updater.images.cow.format import CowError, Header
from updater.images.cow.reader import Cow

_ENTRY = struct.Struct("<QQ")
_EMPTY, _FILLED = b"\x01", b"\x02"


def capacity(header: Header) -> int:
    """Returns how many blocks the area can hold."""
    listed = (_list_size(header) - 1) // _ENTRY.size - 1
    return max(min(listed, (header.scratch_size - _list_size(header)) // header.block_size), 0)


def saved_blocks(cow: Cow) -> dict[int, bytes]:
    """Returns the batch that a merge was writing when it was cut off.

    These come next in its order.
    """
    header, store = cow.header, cow.store
    if not capacity(header) or store.read(header.size, 1) != _FILLED:
        return {}
    saved = {}
    entries = store.read(header.size + 1, capacity(header) * _ENTRY.size)
    for block, offset in _ENTRY.iter_unpack(entries):
        if not offset:
            break
        if offset + header.block_size > header.scratch_end:
            raise CowError(cow.name, f"its scratch area has block {block} at byte {offset}")
        saved[block] = store.read(offset, header.block_size)
    due = cow.merge_order[header.merged :][: len(saved)]
    if saved.keys() != set(cow.rows["block"][due].tolist()) or not cow.reads_source[due].all():
        raise CowError(cow.name, "its scratch area holds other blocks than the next to merge")
    return saved


def save(store: BlockDevice, header: Header, blocks: Sequence[int], data: Sequence[Buffer]) -> None:
    """There is no barrier, and the blocks do not count until `mark_filled`."""
    start = header.size + _list_size(header)
    offsets = range(start, start + len(blocks) * header.block_size, header.block_size)
    store.write(header.size + 1, b"".join(map(_ENTRY.pack, [*blocks, 0], [*offsets, 0])))
    store.write(start, b"".join(data))


def mark_filled(store: BlockDevice, header: Header) -> None:
    store.write(header.size, _FILLED)


def mark_merged(store: BlockDevice, header: Header, merged: int) -> None:
    """Advances the count and empties the area, in one write to one sector."""
    store.write(0, replace(header, merged=merged).pack() + _EMPTY * bool(header.scratch_size))


def _list_size(header: Header) -> int:
    return header.scratch_size // 256
