"""Orders copies and xors for a merge, so that none follows one that overwrites its source.

Each is a block to write and the byte offset of its source. A source that is not aligned lies in
two blocks. No two write the same block.
"""

from array import array
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def hazards(blocks: Array, sources: Array, block_size: int) -> Array:
    """Says which of them, merged in this order, would read a block that is overwritten already."""
    places = np.arange(len(blocks), dtype=np.int32)
    first, last = _writers(blocks, sources, block_size)
    found: Array = (first < places) | (last < places)
    return found


def overwrites_own_sources(blocks: Array, sources: Array, block_size: int) -> bool:
    """Copies that overwrite their own sources cannot be done again after a power cut half way."""
    return any((each < len(blocks)).any() for each in _writers(blocks, sources, block_size))


def order_copies(blocks: Array, sources: Array, block_size: int) -> Array:
    """Returns the places of whole-block copies in a safe order. One of each cycle is left out."""
    count = len(blocks)
    writers = _writers(blocks, sources, block_size)[0]
    # A copy must go before the one that overwrites its source; `count` stands for none.
    before = array("i", writers.tobytes())
    awaited = array("i", np.bincount(writers, minlength=count + 1).astype(np.int32).tobytes())
    awaited[count] += 1
    order = array("i", (place for place in range(count) if not awaited[place]))
    for place in order:  # it grows meanwhile
        awaited[before[place]] -= 1
        if not awaited[before[place]]:
            order.append(before[place])
    for dropped in (place for place in range(count) if awaited[place]):  # all are on cycles
        place = before[dropped]
        while place != dropped:
            order.append(place)
            awaited[place], place = 0, before[place]
    return np.frombuffer(order, np.int32)


def _writers(blocks: Array, sources: Array, block_size: int) -> list[Array]:
    """Returns the place of what writes the first and the last block of each source.

    Where nothing does, the place is len(blocks).
    """
    by_block = np.argsort(blocks).astype(np.int32)
    written = blocks[by_block].astype(np.uint32)
    found = []
    for extra in 0, block_size - 1:
        read = ((sources + extra) // block_size).astype(np.uint32)
        at = np.searchsorted(written, read).clip(max=len(blocks) - 1)
        found.append(np.where(written[at] == read, by_block[at], np.int32(len(blocks))))
    return found
