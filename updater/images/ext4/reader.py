"""Reading ext2, ext3 and ext4. Only what is asked for is read, so opening costs one block.

A hashed folder is read like a plain one: its index hides in entries that look empty.
"""

import stat
from collections.abc import Iterable, Iterator

from updater.base.sizes import KIB, round_up
from updater.base.source import ReadableAt
from updater.images.ext4.block_map import InodeBlockMap, Run
from updater.images.ext4.superblock import Superblock
from updater.images.reader import ImageReader, Inode, Piece, xattr_name

MAX_XATTR_SIZE = 64 * KIB

CASEFOLD = 0x40000000  # of an inode's flags
_ENCRYPTED, _EXTENTS, _INLINE_DATA = 0x800, 0x80000, 0x10000000
_MAP = slice(40, 100)  # of an inode; also holds a short symlink or the start of inline data
_CLASSIC_INODE_SIZE = 128
_XATTR_MAGIC = b"\x00\x00\x02\xea"
_XATTR_BLOCK_HEADER_SIZE, _XATTR_ENTRY_SIZE = 32, 16
_INLINE_REST = b"system.data"
_ENTRY_SIZE = 8


class Ext4Reader(ImageReader):
    root = 2

    def __init__(self, source: ReadableAt) -> None:
        super().__init__(source, "ext4")
        self.superblock = Superblock(self)
        self.capacity = self.superblock.size
        self._block_size = self.superblock.block_size

    def inode(self, number: int) -> Inode:
        raw = self._raw(number)
        mode, uid, size, gid, links, sectors = self.unpack("<HHI16xHHI", raw)
        size_high, uid_high, gid_high = self.unpack("<I8xHH", raw, 108)
        self.require(links and stat.S_IFMT(mode), f"inode {number} is deleted but still named")
        size |= size_high << 32 if stat.S_ISREG(mode) else 0
        owner = uid_high << 16 | uid, gid_high << 16 | gid
        return Inode(number, mode, *owner, size, links, allocated=sectors * 512)

    def xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        found = self._all_xattrs(self._raw(inode.number))
        found.pop(_INLINE_REST, None)
        return found

    def flags(self, number: int) -> int:
        return int(self.unpack("<I", self._raw(number), 32)[0])

    def xattr_block(self, number: int) -> int:
        """Returns its address, or 0. The inode may be a freed one."""
        return self._xattr_block(self._raw(number))

    def runs(self, inode: Inode) -> Iterable[Run]:
        """Returns the blocks that a file or folder lies in; empty if it lies in its inode."""
        raw = self._raw(inode.number)
        (flags,) = self.unpack("<I", raw, 32)
        return () if flags & _INLINE_DATA else self._runs(inode, raw, flags)

    def _runs(self, inode: Inode, raw: bytes, flags: int) -> Iterable[Run]:
        block_map = InodeBlockMap(self, self._block_size, inode.number)
        return block_map.runs(raw[_MAP], bool(flags & _EXTENTS))

    def _raw(self, number: int) -> bytes:
        return self.read(self.superblock.inode_offset(number), self.superblock.inode_size)

    def _pieces(self, inode: Inode) -> Iterator[Piece]:
        raw = self._raw(inode.number)
        (flags,) = self.unpack("<I", raw, 32)
        if flags & _ENCRYPTED:
            raise self.unsupported(f"encryption, as in inode {inode.number}")
        if flags & _INLINE_DATA:
            yield 0, raw[_MAP] + self._all_xattrs(raw).get(_INLINE_REST, b"")
        elif stat.S_ISLNK(inode.mode) and inode.size < len(raw[_MAP]):
            yield 0, raw[_MAP]
        else:
            for run in self._runs(inode, raw, flags):
                yield from self.run(*(blocks * self._block_size for blocks in run))

    def _entries(self, folder: Inode) -> Iterator[tuple[bytes, int]]:
        flags = self.flags(folder.number)
        for _, data in self.content(folder):
            if flags & _INLINE_DATA:
                yield from self._entries_in(data[4:])  # after the parent's number
                continue
            for start in range(0, len(data), self._block_size):
                yield from self._entries_in(data[start : start + self._block_size])

    def _entries_in(self, block: bytes) -> Iterator[tuple[bytes, int]]:
        position = 0
        while position < len(block):
            number, length, name_size = self.unpack("<IHB", block, position)
            if len(block) == 64 * KIB and length in (0, 0xFFFF):
                length = len(block)
            fits = _ENTRY_SIZE + name_size <= length <= len(block) - position
            self.require(fits, "a folder has an entry of invalid length")
            if number:
                yield block[position + _ENTRY_SIZE : position + _ENTRY_SIZE + name_size], number
            position += length

    def _xattr_block(self, raw: bytes) -> int:
        low, high = self.unpack("<I10xH", raw, 104)
        return int(high << 32 | low if self.superblock.is_64bit else low)

    def _all_xattrs(self, raw: bytes) -> dict[bytes, bytes]:
        found: dict[bytes, bytes] = {}
        spare = raw[_CLASSIC_INODE_SIZE:]
        spare = spare[int.from_bytes(spare[:2], "little") :]
        if spare.startswith(_XATTR_MAGIC):
            found.update(self._xattrs_in(spare[len(_XATTR_MAGIC) :], 0))
        if address := self._xattr_block(raw):
            block = self.read(address * self._block_size, self._block_size)
            self.require(block.startswith(_XATTR_MAGIC), f"block {address} holds no attributes")
            found.update(self._xattrs_in(block, _XATTR_BLOCK_HEADER_SIZE))
        return found

    def _xattrs_in(self, area: bytes, position: int) -> Iterator[tuple[bytes, bytes]]:
        while any(area[position : position + 4]):
            name_size, index, value_at, holder, size = self.unpack("<BBHII", area, position)
            self.require(size <= MAX_XATTR_SIZE, f"an attribute has {size} bytes")
            (name,) = self.unpack(f"{name_size}s", area, position + _XATTR_ENTRY_SIZE)
            value = self._held_value(holder) if holder else area[value_at : value_at + size]
            yield xattr_name(index, name), value
            position += _XATTR_ENTRY_SIZE + round_up(name_size, 4)

    def _held_value(self, number: int) -> bytes:
        """A large value has an inode to itself."""
        inode = self.inode(number)
        sound = inode.size <= MAX_XATTR_SIZE and not self.flags(number) & _INLINE_DATA
        self.require(sound, f"inode {number} holds no attribute")
        return b"".join(data for _, data in self.content(inode))
