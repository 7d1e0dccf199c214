"""Reading F2FS, as of its last checkpoint.

An inode is a block. Its array of addresses is shared between extra fields at the front, extended
attributes at the back, and in between either small contents or the first blocks' addresses.
"""

import itertools
import stat
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from updater.base.sizes import round_up
from updater.base.source import ReadableAt
from updater.images.f2fs_nodes import BLOCK_SIZE, FOOTER_AT, NodeTable
from updater.images.reader import Extent, ImageReader, Inode, Piece, xattr_name

_ADDRESSES_AT, _CHILDREN_AT = 360, 4052
_CHILD_DEPTHS = 0, 0, 1, 1, 2
_PER_NODE = FOOTER_AT // 4
_INLINE_XATTR, _INLINE_DATA, _INLINE_ENTRIES, _EXTRA_FIELDS = 0x1, 0x2, 0x4, 0x20
_FLEXIBLE_XATTR = 0x40
_DEFAULT_XATTR_WORDS = 50
_XATTR_MAGIC, _XATTR_HEADER_SIZE = b"\x11\x20\xf5\xf2", 24
_ENCRYPTED, _COMPRESSED = 0x4, 0x4  # among the hints, and among the flags
_HOLES = 0, 0xFFFFFFFF
_COMPRESSED_CLUSTER = 0xFFFFFFFE
_CLUSTER_HEADER_SIZE = 24
_LZ4, _ZSTD = 1, 2
_ENTRY_SIZE, _NAME_SLOT = 11, 8


class _Record(NamedTuple):
    node: bytes
    inline: int
    body: bytes  # addresses, or inline contents after one spare word
    inline_xattrs: bytes
    cluster: int  # blocks that are compressed together


class F2fsReader(ImageReader):
    def __init__(self, source: ReadableAt) -> None:
        super().__init__(source, "f2fs")
        superblock = self.read(1024, 3072)
        block_bits, segment_bits, blocks, self.root = self.unpack("<16xII12xQ52xI", superblock)
        if (block_bits, segment_bits) != (12, 9):
            raise self.unsupported(f"blocks of 2^{block_bits} bytes, 2^{segment_bits} to a segment")
        (self._features,) = self.unpack("<I", superblock, 2180)
        self.capacity = blocks * BLOCK_SIZE
        self.require_fit(self.capacity)
        self._nodes = NodeTable(self, superblock)

    def inode(self, number: int) -> Inode:
        mode, uid, gid, links, size = self.unpack("<H2xIIIQ", self._nodes.node(number))
        return Inode(number, mode, uid, gid, size, links)

    def xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        record = self._record(inode)
        (overflow,) = self.unpack("<I", record.node, 76)
        area = record.inline_xattrs + (self._nodes.node(overflow)[:FOOTER_AT] if overflow else b"")
        found = {}
        position = _XATTR_HEADER_SIZE
        while area.startswith(_XATTR_MAGIC) and any(area[position : position + 4]):
            index, name_size, value_size = self.unpack("<BBH", area, position)
            name, value = self.unpack(f"{name_size}s{value_size}s", area, position + 4)
            found[xattr_name(index, name)] = value
            position += 4 + round_up(name_size + value_size, 4)
        return found

    def extents(self, inode: Inode) -> Iterator[Extent]:
        """Yields a file's blocks in order, compressed or not. Contents in the inode have none."""
        record = self._record(inode)
        for _, addresses in () if record.inline & _INLINE_DATA else self._address_lists(record):
            for address in addresses:
                if address not in (*_HOLES, _COMPRESSED_CLUSTER):
                    yield Extent(address * BLOCK_SIZE, BLOCK_SIZE)

    def _record(self, inode: Inode) -> _Record:
        node = self._nodes.node(inode.number)
        inline, flags = self.unpack("<3xB76xI", node)
        extra, xattr_words = self.unpack("<HH", node, _ADDRESSES_AT)
        if not self._features & _FLEXIBLE_XATTR:
            reserved = inline & (_INLINE_XATTR | _INLINE_ENTRIES)
            xattr_words = _DEFAULT_XATTR_WORDS if reserved else 0
        start = _ADDRESSES_AT + (extra if inline & _EXTRA_FIELDS else 0)
        end = _CHILDREN_AT - 4 * xattr_words
        cluster = 1 << node[393] if flags & _COMPRESSED and stat.S_ISREG(inode.mode) else 1
        self.require(start < end and cluster <= 256, f"inode {inode.number} has invalid sizes")
        xattrs = node[end:_CHILDREN_AT] if inline & _INLINE_XATTR else b""
        return _Record(node, inline, node[start:end], xattrs, cluster)

    def _entries(self, folder: Inode) -> Iterator[tuple[bytes, int]]:
        record = self._readable(folder)
        if record.inline & _INLINE_ENTRIES:
            yield from self._entries_in(record.body[4:])
        else:
            for _, block in self.content(folder):
                yield from self._entries_in(block)

    def _entries_in(self, area: bytes) -> Iterator[tuple[bytes, int]]:
        """A bitmap of slots comes first; the slots' entries and then their names come last."""
        count = len(area) * 8 // ((_ENTRY_SIZE + _NAME_SLOT) * 8 + 1)
        names_at = len(area) - count * _NAME_SLOT
        entries_at = names_at - count * _ENTRY_SIZE
        slot = 0
        while slot < count:
            size = 1
            if area[slot // 8] >> slot % 8 & 1:
                number, size = self.unpack("<4xIH", area, entries_at + slot * _ENTRY_SIZE)
                self.require(size, "a folder has an empty name")
                yield area[names_at + slot * _NAME_SLOT :][:size], number
            slot += round_up(size, _NAME_SLOT) // _NAME_SLOT

    def _readable(self, inode: Inode) -> _Record:
        record = self._record(inode)
        if record.node[2] & _ENCRYPTED:
            raise self.unsupported(f"encryption, as in inode {inode.number}")
        return record

    def _pieces(self, inode: Inode) -> Iterator[Piece]:
        record = self._readable(inode)
        if record.inline & _INLINE_DATA:
            yield 0, record.body[4:]
            return
        for first, addresses in self._address_lists(record):
            for index in range(0, len(addresses), record.cluster):
                cluster = addresses[index : index + record.cluster]
                yield from self._cluster(record, (first + index) * BLOCK_SIZE, cluster)

    def _address_lists(self, record: _Record) -> Iterator[tuple[int, Sequence[int]]]:
        """Yields each list with the index of its first block. A cluster never spans two."""
        own = len(record.body) // 4 // record.cluster * record.cluster
        per_node = _PER_NODE // record.cluster * record.cluster
        seen = set()

        def below(number: int, depth: int, first: int) -> Iterator[tuple[int, Sequence[int]]]:
            if not number:
                return
            self.require(number not in seen, f"node {number} is used twice")
            seen.add(number)
            words = self.unpack(f"<{_PER_NODE}I", self._nodes.node(number))
            if depth == 0:
                yield first, words[:per_node]
                return
            for index, child in enumerate(words):
                yield from below(
                    child, depth - 1, first + index * per_node * _PER_NODE ** (depth - 1)
                )

        yield 0, self.unpack(f"<{own}I", record.body)
        starts = itertools.accumulate((per_node * _PER_NODE**d for d in _CHILD_DEPTHS), initial=own)
        children = self.unpack("<5I", record.node, _CHILDREN_AT)
        for child, depth, first in zip(children, _CHILD_DEPTHS, starts, strict=False):
            yield from below(child, depth, first)

    def _cluster(self, record: _Record, position: int, addresses: Sequence[int]) -> Iterator[Piece]:
        blocks = [
            (position + index * BLOCK_SIZE, self.read(address * BLOCK_SIZE, BLOCK_SIZE))
            for index, address in enumerate(addresses)
            if address not in (*_HOLES, _COMPRESSED_CLUSTER)
        ]
        if addresses[0] != _COMPRESSED_CLUSTER:
            yield from blocks
            return
        stored = b"".join(block for _, block in blocks)
        (size,) = self.unpack("<I", stored)
        packed = stored[_CLUSTER_HEADER_SIZE:][:size]
        yield position, self._decompress(record.node[392], packed, record.cluster * BLOCK_SIZE)

    def _decompress(self, algorithm: int, packed: bytes, size: int) -> bytes:
        import lz4.block
        import zstandard

        try:
            if algorithm == _LZ4:
                return bytes(lz4.block.decompress(packed, uncompressed_size=size))
            if algorithm == _ZSTD:
                return zstandard.ZstdDecompressor().stream_reader(packed).read(size)
        except (lz4.block.LZ4BlockError, zstandard.ZstdError):
            raise self.damage("a compressed cluster does not decompress") from None
        raise self.unsupported("files compressed with LZO")
