"""Finding the nodes of an F2FS image: inodes, and the blocks that index their data.

The newer of two checkpoints says which copy of each block of the node address table is current,
and carries a journal of the latest changes to that table.
"""

import struct
import zlib

from updater.images.reader import ImageReader

BLOCK_SIZE = 4096
FOOTER_AT = 4072  # of a node; its number is first

_MAGIC = 0xF2F52010
_SEGMENT_BLOCKS = 512
_COMPACT_SUMMARY, _LARGE_NAT_BITMAP = 0x4, 0x400
_BITMAPS_AT = 192
_JOURNAL_AT = 3584  # of a summary block
_JOURNAL_ROW = struct.Struct("<I5xI")
_MAX_JOURNAL_ROWS = 38
_NAT_ROW = struct.Struct("<5xI")
_NAT_ROWS = BLOCK_SIZE // _NAT_ROW.size


class NodeTable:
    def __init__(self, image: ImageReader, superblock: bytes) -> None:
        self._image = image
        first_pack, self._table_at = image.unpack("<I4xI", superblock, 76)
        (payload,) = image.unpack("<I", superblock, 1664)
        image.require(payload < _SEGMENT_BLOCKS, "a checkpoint larger than its segment")
        packs = [(self._version(at), at) for at in (first_pack + _SEGMENT_BLOCKS, first_pack)]
        version, pack = max(packs, key=lambda pack: (pack[0], -pack[1]))
        image.require(version >= 0, "no valid checkpoint")
        checkpoint = image.read(pack * BLOCK_SIZE, (1 + payload) * BLOCK_SIZE)
        flags, summary_at, sit_size, nat_size = image.unpack("<I4xI12xII", checkpoint, 132)
        skipped = 4 if flags & _LARGE_NAT_BITMAP else 0 if payload else sit_size
        self._bitmap = checkpoint[_BITMAPS_AT + skipped :][:nat_size]
        journal = self._block(pack + summary_at)[0 if flags & _COMPACT_SUMMARY else _JOURNAL_AT :]
        (count,) = image.unpack("<H", journal)
        image.require(count <= _MAX_JOURNAL_ROWS, "an overfull journal")
        self._journal = dict(_JOURNAL_ROW.iter_unpack(journal[2:][: count * _JOURNAL_ROW.size]))

    def node(self, number: int) -> bytes:
        node = self._block(self._journal.get(number) or self._address(number))
        found = self._image.unpack("<I", node, FOOTER_AT)
        self._image.require(found == (number,), f"node {number} is not where its table says")
        return node

    def _address(self, number: int) -> int:
        index, row = divmod(number, _NAT_ROWS)
        self._image.require(index // 8 < len(self._bitmap), f"there is no node {number}")
        copy = self._bitmap[index // 8] >> (7 - index % 8) & 1
        segment, within = divmod(index, _SEGMENT_BLOCKS)
        block = self._block(self._table_at + (2 * segment + copy) * _SEGMENT_BLOCKS + within)
        return int(_NAT_ROW.unpack_from(block, row * _NAT_ROW.size)[0])

    def _version(self, pack: int) -> int:
        """Returns a checkpoint's version, or -1 unless it begins and ends with one sound block."""
        first = self._block(pack)
        version, length = self._image.unpack("<Q128xI", first)
        if not (_is_sound(first) and 0 < length <= _SEGMENT_BLOCKS):
            return -1
        last = self._block(pack + length - 1)
        return int(version) if _is_sound(last) and last[:8] == first[:8] else -1

    def _block(self, address: int) -> bytes:
        return self._image.read(address * BLOCK_SIZE, BLOCK_SIZE)


def _is_sound(checkpoint: bytes) -> bool:
    at = int.from_bytes(checkpoint[164:168], "little")
    crc = zlib.crc32(checkpoint[:at] + checkpoint[at + 4 :], _MAGIC ^ 0xFFFFFFFF) ^ 0xFFFFFFFF
    return checkpoint[at : at + 4] == crc.to_bytes(4, "little")
