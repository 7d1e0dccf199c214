"""Where a compressed file of an EROFS image lies.

After the inode comes an index, with an entry for each block's worth of the expanded file. An entry
in which a stored cluster begins is a head, and has that byte's offset. The entry after a head may
say how many blocks the cluster takes. A full entry has its cluster's address. Compact entries come
in packs of 2 or 16 that share one address, from which their clusters follow each other.
"""

import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from updater.base.sizes import round_up
from updater.images.reader import Extent, ImageReader

_PLAIN, _FIRST_ALGORITHM, _CONTINUED, _SECOND_ALGORITHM = range(4)
_PACKS_OF_16, _BIG_CLUSTERS, _TAIL_ELSEWHERE = 0x1, 0x6, 0x28
_WHOLLY_ELSEWHERE = 0x80
_IS_BLOCK_COUNT, _PARTLY_USED = 1 << 11, 1 << 15
_LZ4 = 0
_FULL_ENTRY = struct.Struct("<HHI")
_FULL_INDEX_AT, _COMPACT_INDEX_AT = 16, 8


class _Entry(NamedTuple):
    kind: int
    value: int  # a head's offset; else a distance, or a number of blocks
    block: int
    is_partial: bool = False


def compressed_extents(
    image: ImageReader, header_at: int, size: int, block_bits: int, is_compact: bool
) -> Iterator[Extent]:
    """Yields the clusters in order, but for a last one that lies with the inode or other tails."""
    flags, algorithms, extra_bits = image.unpack("<4xHBB", image.read(header_at, 8))
    if extra_bits & _WHOLLY_ELSEWHERE:
        return
    if extra_bits & 7:
        raise image.unsupported("logical clusters larger than a block")
    count = round_up(size, 1 << block_bits) >> block_bits
    if is_compact:
        entries = _compact(image, header_at + _COMPACT_INDEX_AT, count, block_bits, flags)
    else:
        entries = _full(image, header_at + _FULL_INDEX_AT, count)
    is_lz4 = {_FIRST_ALGORITHM: algorithms & 15 == _LZ4, _SECOND_ALGORITHM: algorithms >> 4 == _LZ4}
    heads = []
    for number, (entry, following) in enumerate(pairwise([*entries, _Entry(_PLAIN, 0, 0)])):
        start = (number << block_bits) + entry.value
        if entry.kind != _CONTINUED and start < size:
            heads.append((start, entry, _block_count(following, flags) or 1))
    ends = [start for start, _, _ in heads[1:]] + [size] * (not flags & _TAIL_ELSEWHERE)
    for (start, entry, blocks), end in zip(heads, ends, strict=False):
        expands = is_lz4.get(entry.kind) and not entry.is_partial
        yield Extent(entry.block << block_bits, blocks << block_bits, end - start if expands else 0)


def _block_count(entry: _Entry, flags: int) -> int:
    states_it = flags & _BIG_CLUSTERS and entry.kind == _CONTINUED and entry.value & _IS_BLOCK_COUNT
    return entry.value & ~_IS_BLOCK_COUNT if states_it else 0


def _full(image: ImageReader, offset: int, count: int) -> Iterator[_Entry]:
    for form, start, word in _FULL_ENTRY.iter_unpack(image.read(offset, count * _FULL_ENTRY.size)):
        value = word & 0xFFFF if form & 3 == _CONTINUED else start
        yield _Entry(form & 3, value, word, bool(form & _PARTLY_USED))


def _compact(
    image: ImageReader, offset: int, count: int, block_bits: int, flags: int
) -> Iterator[_Entry]:
    value_bits = max(block_bits, 12)
    while count > 0:
        is_long = flags & _PACKS_OF_16 and offset % 32 == 0 and count >= 16
        members, size = (16, 32) if is_long else (2, 8)
        pack, width = image.read(offset, size), (size - 4) * 8 // members
        bits = int.from_bytes(pack[:-4], "little")
        # Without big clusters, the address is that of the cluster before the pack's first head.
        block = int.from_bytes(pack[-4:], "little") + (not flags & _BIG_CLUSTERS)
        for index in range(min(members, count)):
            word = bits >> index * width
            entry = _Entry(word >> value_bits & 3, word & (1 << value_bits) - 1, block)
            yield entry
            if entry.kind != _CONTINUED:
                block += 1
            elif blocks := _block_count(entry, flags):
                block += blocks - bool(index)
        offset, count = offset + size, count - members
