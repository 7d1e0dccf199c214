"""Reading EROFS. Names, attributes and plain files are read here; fsck.erofs decompresses.

That tool extracts whole trees, under the names in the image. To keep those names away from the
host it is given a copy whose superblock says that the one wanted file is the root.
"""

import itertools
import stat
import struct
from collections.abc import Iterator
from typing import NamedTuple

from updater.base import host_io
from updater.base.sizes import round_up
from updater.base.source import ReadableAt
from updater.images.erofs_clusters import compressed_extents
from updater.images.host_tools import IMAGE, ScratchImage, find_fsck_erofs
from updater.images.reader import Extent, ImageReader, Inode, Piece, xattr_name

_SUPERBLOCK_AT, _SUPERBLOCK_SIZE = 1024, 128
_SLOT = 32  # inodes are numbered in these
_PLAIN, _INLINE, _CHUNKED = 0, 2, 4
_FULL, _COMPACT = _COMPRESSED = 1, 3
_ZEROS_FIRST = 0x1
_KNOWN_INCOMPATIBLE = 0x7F
_HAS_CHECKSUM = 1
_CHUNK_INDEXES, _CHUNK_BITS = 0x20, 0x1F
_NO_BLOCK = 0xFFFFFFFF
_ENTRY_SIZE = 12
_XATTR_HEADER_SIZE = 12
_LONG_PREFIX = 0x80


class _Record(NamedTuple):
    inode: Inode
    layout: int
    address: int  # the first block, or the chunk format
    xattrs_at: int
    tail_at: int  # inline data or a chunk table


class ErofsReader(ImageReader):
    def __init__(self, source: ReadableAt, scratch: str) -> None:
        """Compressed files need a copy of the image, in the folder `scratch`, until `close`."""
        super().__init__(source, "erofs")
        self._scratch = scratch
        self._scratch_image: ScratchImage | None = None
        self._superblock = superblock = self.read(_SUPERBLOCK_AT, _SUPERBLOCK_SIZE)
        block_bits, self.root, blocks, inodes, xattrs = self.unpack("<12xBxH20xIII", superblock)
        incompatible, extra_devices = self.unpack("<I2xH", superblock, 80)
        self.require(9 <= block_bits <= 16, f"blocks of 2^{block_bits} bytes")
        if unknown := incompatible & ~_KNOWN_INCOMPATIBLE:
            raise self.unsupported(f"the features {unknown:#x}")
        if extra_devices:
            raise self.unsupported("data on other devices")
        self.zeros_first = bool(incompatible & _ZEROS_FIRST)  # how a cluster is padded
        self._block_size: int = 1 << block_bits
        self._inodes_at: int = inodes * self._block_size
        self._shared_xattrs_at: int = xattrs * self._block_size
        self.capacity = blocks * self._block_size
        self.require_fit(self.capacity)

    def inode(self, number: int) -> Inode:
        return self._record(number).inode

    def xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        record = self._record(inode.number)
        if record.xattrs_at == record.tail_at:
            return {}
        area = self.read(record.xattrs_at, record.tail_at - record.xattrs_at)
        shared = self.unpack(f"<{area[4]}I", area, _XATTR_HEADER_SIZE)
        found = [self._xattr(self._shared_xattrs_at + 4 * slot)[:2] for slot in shared]
        position = record.xattrs_at + _XATTR_HEADER_SIZE + 4 * len(shared)
        while position < record.tail_at:
            name, value, position = self._xattr(position)
            found.append((name, value))
        return {name: value for name, value in found if name}

    def extents(self, inode: Inode) -> Iterator[Extent]:
        """Yields a file's whole blocks in order. A tail that shares its block is left out."""
        record, block_size = self._record(inode.number), self._block_size
        if record.layout in _COMPRESSED:
            header_at, block_bits = round_up(record.tail_at, 8), block_size.bit_length() - 1
            is_compact = record.layout == _COMPACT
            yield from compressed_extents(self, header_at, inode.size, block_bits, is_compact)
        elif record.layout == _CHUNKED:
            for _, offset, length in self._chunk_places(record):
                yield Extent(offset, round_up(length, block_size))
        elif size := round_up(inode.size, block_size) - block_size * (record.layout == _INLINE):
            yield Extent(record.address * block_size, size)

    def may_be_compressed(self, path: str) -> bool:
        """A path that leads through a link may end at any file."""
        record = self._record(self.root)
        for name in filter(None, path.split("/")):
            if not stat.S_ISDIR(record.inode.mode):
                break
            if (number := self.entries(record.inode).get(name)) is None:
                return False
            record = self._record(number)
        return stat.S_ISLNK(record.inode.mode) or record.layout in _COMPRESSED

    def close(self) -> None:
        if self._scratch_image:
            self._scratch_image.close()

    def _xattr(self, offset: int) -> tuple[bytes, bytes, int]:
        """Returns a name (empty if its prefix is in a table), a value and the next offset."""
        name_size, index, value_size = self.unpack("<BBH", self.read(offset, 4))
        body = self.read(offset + 4, name_size + value_size)
        name = b"" if index & _LONG_PREFIX else xattr_name(index, body[:name_size])
        return name, body[name_size:], offset + 4 + round_up(len(body), 4)

    def _record(self, number: int) -> _Record:
        offset = self._inodes_at + number * _SLOT
        raw = self.read(offset, _SLOT)
        form, xattr_count, mode = self.unpack("<HHH", raw)
        if form & 1:
            raw = self.read(offset, 2 * _SLOT)
            size, address, uid, gid, links = self.unpack("<8xQI4xII12xI", raw)
        else:
            links, size, address, uid, gid = self.unpack("<6xHI4xI4xHH", raw)
        xattrs_at = offset + len(raw)
        tail_at = xattrs_at + (_XATTR_HEADER_SIZE + 4 * (xattr_count - 1) if xattr_count else 0)
        inode = Inode(number, mode, uid, gid, size, links)
        return _Record(inode, form >> 1 & 7, address, xattrs_at, tail_at)

    def _entries(self, folder: Inode) -> Iterator[tuple[bytes, int]]:
        data = b"".join(piece for _, piece in self.content(folder))
        for start in range(0, len(data), self._block_size):
            block = data[start : start + self._block_size]
            (names_at,) = self.unpack("<8xH", block)  # the first name follows the last entry
            rows = [self.unpack("<QH", block, at) for at in range(0, names_at, _ENTRY_SIZE)]
            for (number, begin), (_, end) in itertools.pairwise([*rows, (0, len(block))]):
                yield block[begin:end].partition(b"\0")[0], number

    def _pieces(self, inode: Inode) -> Iterator[Piece]:
        record = self._record(inode.number)
        if record.layout == _PLAIN:
            yield from self.run(0, record.address * self._block_size, inode.size)
        elif record.layout == _INLINE:
            whole = round_up(inode.size, self._block_size) - self._block_size
            yield from self.run(0, record.address * self._block_size, whole)
            yield whole, self.read(record.tail_at, inode.size - whole)
        elif record.layout == _CHUNKED:
            for place in self._chunk_places(record):
                yield from self.run(*place)
        elif record.layout in _COMPRESSED and stat.S_ISREG(inode.mode):
            yield from self._decompressed(inode)
        else:
            raise self.unsupported(f"data layout {record.layout} in inode {inode.number}")

    def _chunk_places(self, record: _Record) -> Iterator[tuple[int, int, int]]:
        """Yields each chunk's offset in the file and in the image, and its length."""
        chunk_size = self._block_size << (record.address & _CHUNK_BITS)
        row = struct.Struct("<4xI" if record.address & _CHUNK_INDEXES else "<I")
        table_at, size = round_up(record.tail_at, row.size), record.inode.size
        for index, position in enumerate(range(0, size, chunk_size)):
            (block,) = row.unpack(self.read(table_at + index * row.size, row.size))
            if block != _NO_BLOCK:
                length = min(chunk_size, size - position)
                yield position, block * self._block_size, length

    def _decompressed(self, inode: Inode) -> Iterator[Piece]:
        tool = find_fsck_erofs()
        if self._scratch_image is None:
            self._scratch_image = ScratchImage(self.source, self.capacity, self._scratch)
        offset = self._inodes_at + inode.number * _SLOT
        self._scratch_image.write(_SUPERBLOCK_AT, self._superblock_rooted_at(offset))
        (mode,) = self.unpack("<4xH", self._scratch_image.read(offset, _SLOT))
        self.require(stat.S_ISREG(mode), f"inode {inode.number} overlaps the superblock")
        output = self._scratch_image.folder / "file"
        try:
            outcome = self._scratch_image.run(
                tool, [f"--extract={output.name}", "--no-preserve", IMAGE]
            )
            if outcome.status or not output.is_file() or output.stat().st_size != inode.size:
                raise outcome.failure(f"decompressing inode {inode.number} with fsck.erofs")
            output.chmod(0o600)
            with output.open("rb") as stream:
                for chunk in host_io.read_chunks(stream):
                    yield stream.tell() - len(chunk), chunk
        finally:
            output.unlink(missing_ok=True)

    def _superblock_rooted_at(self, offset: int) -> bytes:
        """The root's number has only 16 bits, so the start of the inode area moves to it."""
        block, within = divmod(offset, self._block_size)
        shift = (block * self._block_size - self._inodes_at) // _SLOT
        compatible, packed = self.unpack("<8xI84xQ", self._superblock)
        superblock = bytearray(self._superblock)
        struct.pack_into("<I", superblock, 8, compatible & ~_HAS_CHECKSUM)
        struct.pack_into("<H", superblock, 14, within // _SLOT)
        struct.pack_into("<I", superblock, 40, block)
        if packed:  # the inode that holds the tails of files
            struct.pack_into("<Q", superblock, 96, (packed - shift) % 2**64)
        return bytes(superblock)
