"""The superblock of ext2, ext3 and ext4, and the table of block groups behind it."""

from collections.abc import Iterator
from typing import NamedTuple

from updater.images.reader import ImageReader

MAX_GROUPS = 1 << 17

# Compatible features
_HAS_JOURNAL, _XATTRS, _SPARSE_SUPER_2 = 0x4, 0x8, 0x200
# Incompatible ones
_NEEDS_RECOVERY, _META_GROUPS, _64BIT, _MULTI_MOUNT = 0x4, 0x10, 0x80, 0x100
_READABLE = 0x3E7D6  # all but compression, journal_dev and dirdata
# Those that only a writer has to know
_SPARSE_SUPER, _QUOTA, _BIG_CLUSTERS, _READ_ONLY, _SHARED_BLOCKS = 0x1, 0x100, 0x200, 0x1000, 0x4000
_WRITABLE = 0x1A77B  # what both Linux and e2fsprogs can change


class Usage(NamedTuple):
    free_bytes: int
    free_inodes: int


class Superblock:
    def __init__(self, image: ImageReader) -> None:
        self._image = image
        self._raw = raw = image.read(1024, 1024)
        self.inode_count: int = self._word(0)
        self._first_block, block_bits, cluster_bits = image.unpack("<III", raw, 20)
        self._blocks_per_group, self._inodes_per_group = image.unpack("<I4xI", raw, 32)
        self._compatible, self._incompatible, self._for_writers = image.unpack("<III", raw, 92)
        if unknown := self._incompatible & ~_READABLE:
            raise image.unsupported(f"the features {unknown:#x}")
        if self._compatible & _HAS_JOURNAL and not self._word(224):
            raise image.unsupported("its journal on another device")
        cluster_bits = cluster_bits if self._for_writers & _BIG_CLUSTERS else block_bits
        image.require(block_bits <= 6 and block_bits <= cluster_bits <= 20, "invalid block size")
        self.block_size: int = 1024 << block_bits
        self.cluster_size: int = 1024 << cluster_bits
        self.inode_size: int = image.unpack("<H", raw, 88)[0] if self._word(76) else 128
        self.is_64bit = bool(self._incompatible & _64BIT)
        self._descriptor_size: int = image.unpack("<H", raw, 254)[0] if self.is_64bit else 32
        for size, least in (self.inode_size, 128), (self._descriptor_size, 32):
            image.require(least <= size <= self.block_size and size.bit_count() == 1, "bad sizes")
        blocks = self._word(4) | (self._word(336) << 32 if self.is_64bit else 0)
        self.size = blocks * self.block_size
        image.require_fit(self.size)
        image.require(self._blocks_per_group and self._inodes_per_group, "empty block groups")
        self._group_count: int = -(-(blocks - self._first_block) // self._blocks_per_group)
        image.require(
            0 < self._group_count <= MAX_GROUPS
            and self._group_count * self._inodes_per_group == self.inode_count,
            f"{self.inode_count} inodes do not fill {self._group_count} block groups",
        )
        self.uuid = raw[104:120]
        self.has_xattrs = bool(self._compatible & _XATTRS)
        self.has_quota = bool(self._for_writers & _QUOTA)

    @property
    def read_only_because(self) -> str | None:
        if self._for_writers & _SHARED_BLOCKS:
            return "its files share blocks; `e2fsck -E unshare_blocks` on the image undoes that"
        if self._incompatible & _NEEDS_RECOVERY:
            return "its journal has not been replayed; run e2fsck on the image"
        if self._for_writers & _READ_ONLY:
            return "the image has the feature read-only"
        if unknown := self._for_writers & ~_WRITABLE | self._incompatible & _MULTI_MOUNT:
            return f"the image has the features {unknown:#x}"
        return None

    def inode_offset(self, number: int) -> int:
        self._image.require(0 < number <= self.inode_count, f"there is no inode {number}")
        group, index = divmod(number - 1, self._inodes_per_group)
        low, high = self._image.unpack("<8xI28xI", self._descriptor(group))
        return int((high << 32 | low) * self.block_size + index * self.inode_size)

    def usage(self) -> Usage:
        """Adds up the groups, as the kernel keeps the superblock's own totals only loosely."""
        clusters, inodes = map(sum, zip(*self._free_counts(), strict=True))
        return Usage(min(clusters * self.cluster_size, self.size), inodes)

    def _free_counts(self) -> Iterator[tuple[int, int]]:
        for group in range(self._group_count):
            counts = self._image.unpack("<12xHH28xHH", self._descriptor(group))
            yield counts[2] << 16 | counts[0], counts[3] << 16 | counts[1]

    def _descriptor(self, group: int) -> bytes:
        """Pads the descriptor to 64 bytes, so that a short one's high halves read as zero."""
        index, within = divmod(group * self._descriptor_size, self.block_size)
        block = 1024 // self.block_size + 1 + index
        if self._incompatible & _META_GROUPS and index >= max(self._word(260), 1):
            first = index * self.block_size // self._descriptor_size
            block = self._first_block + first * self._blocks_per_group + self._has_backup(first)
        offset = block * self.block_size + within
        return self._image.read(offset, self._descriptor_size).ljust(64, b"\0")

    def _has_backup(self, group: int) -> bool:
        if self._compatible & _SPARSE_SUPER_2:
            return group in (self._word(588), self._word(592))
        powers = (base**power for base in (3, 5, 7) for power in range(12))
        return not self._for_writers & _SPARSE_SUPER or group in powers

    def _word(self, offset: int) -> int:
        return int.from_bytes(self._raw[offset : offset + 4], "little")
