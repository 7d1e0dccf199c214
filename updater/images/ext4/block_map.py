"""Where a file's blocks are: by ext4's extent tree, or by ext2's indirect blocks."""

from collections.abc import Iterator
from typing import NamedTuple

from updater.images.reader import ImageReader

_EXTENT_MAGIC = 0xF30A
_MAX_DEPTH = 5
_ROW_SIZE = 12
_UNWRITTEN = 32768  # added to the length of an extent that reads as zeros
_DIRECT_BLOCKS = 12


class Run(NamedTuple):
    """Describes a run of a file, in blocks."""

    position: int
    address: int
    length: int


class InodeBlockMap:
    """Walks one file, once. No index block is visited twice, so a damaged map cannot loop."""

    def __init__(self, image: ImageReader, block_size: int, number: int) -> None:
        self._image = image
        self._block_size = block_size
        self._problem = f"inode {number} has an invalid block map"
        self._seen: set[int] = set()

    def runs(self, root: bytes, has_extents: bool) -> Iterator[Run]:
        """Yields the runs in order, with neighbours joined."""
        last = None
        for run in self._extents(root, _MAX_DEPTH + 1) if has_extents else self._indirect(root):
            if last is None:
                last = run
                continue
            end = last.position + last.length
            self._image.require(run.position >= end, self._problem)
            if (run.position, run.address) == (end, last.address + last.length):
                last = last._replace(length=last.length + run.length)
            else:
                yield last
                last = run
        if last:
            yield last

    def _extents(self, node: bytes, parent_depth: int) -> Iterator[Run]:
        magic, count, depth = self._image.unpack("<HH2xH", node)
        self._image.require(magic == _EXTENT_MAGIC and depth < parent_depth, self._problem)
        for at in range(_ROW_SIZE, (count + 1) * _ROW_SIZE, _ROW_SIZE):
            if depth:
                low, high = self._image.unpack("<4xIH", node, at)
                yield from self._extents(self._index_block(high << 32 | low), depth)
            else:
                position, length, high, low = self._image.unpack("<IHHI", node, at)
                if length <= _UNWRITTEN:
                    yield Run(position, high << 32 | low, length)

    def _indirect(self, root: bytes) -> Iterator[Run]:
        position = 0
        for index, address in enumerate(self._image.unpack("<15I", root)):
            depth = max(index - _DIRECT_BLOCKS + 1, 0)
            if address:
                yield from self._below(address, depth, position)
            position += (self._block_size // 4) ** depth

    def _below(self, address: int, depth: int, position: int) -> Iterator[Run]:
        if depth == 0:
            yield Run(position, address, 1)
            return
        count = self._block_size // 4
        span = count ** (depth - 1)
        for index, child in enumerate(self._image.unpack(f"<{count}I", self._index_block(address))):
            if child:
                yield from self._below(child, depth - 1, position + index * span)

    def _index_block(self, address: int) -> bytes:
        self._image.require(address not in self._seen, self._problem)
        self._seen.add(address)
        return self._image.read(address * self._block_size, self._block_size)
