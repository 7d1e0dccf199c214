"""Reads a partition's image, raw or sparse, in whole blocks."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

from updater.base.host_io import is_zeros
from updater.base.sizes import MIB, round_up
from updater.base.source import ReadableAt, read_chunks, read_exactly
from updater.block.ranges import BLOCK_SIZE, Ranges, Run
from updater.images.sparse_image import RegionKind, SparseImage, is_sparse_image


class Image:
    """Zeros stand for what a sparse image leaves out, and fill up the last block."""

    def __init__(self, name: str, source: ReadableAt, map_lines: Sequence[str] = ()) -> None:
        self.name = name
        self.map_lines = map_lines  # of NAME.map, which says where each file lies
        self.is_sparse = is_sparse_image(source.read(0, 4))
        self.data = SparseImage(source, name) if self.is_sparse else source
        self.size = self.data.size
        self.padded_size = round_up(self.size, BLOCK_SIZE)
        self.whole = Ranges([(0, self.padded_size // BLOCK_SIZE)])

    def bytes_as_given(self) -> Iterator[bytes]:
        """Yields the image's bytes with no padding."""
        return read_chunks(self.data, 0, self.size)

    def chunks(self, ranges: Ranges) -> Iterator[bytes]:
        for offset, length in ranges.spans(MIB):
            data = read_exactly(self.data, offset, min(length, self.size - offset))
            yield data.ljust(length, b"\0")

    def read(self, ranges: Ranges) -> bytes:
        return b"".join(self.chunks(ranges))

    def sha1(self, ranges: Ranges) -> str:
        return digest_of("sha1", self.chunks(ranges)).hex()

    def undefined_runs(self) -> Iterator[Run]:
        """Yields the blocks that flashing the image leaves as they were, wholly or in part."""
        if isinstance(self.data, SparseImage):
            for region in self.data.regions():
                if region.kind is RegionKind.DONT_CARE:
                    end = round_up(region.offset + region.length, BLOCK_SIZE)
                    yield region.offset // BLOCK_SIZE, end // BLOCK_SIZE
        if self.size != self.padded_size:
            yield self.whole.blocks - 1, self.whole.blocks

    def zero_runs(self, ranges: Ranges) -> list[Run]:
        """Returns the runs of zero blocks, of which neighbours may touch."""
        runs: list[Run] = []
        for piece in split(ranges, MIB // BLOCK_SIZE):
            data = self.read(piece)
            flags = map(is_zeros, blocks_in(data))
            runs += piece if is_zeros(data) else ranges_of(compress(numbers_in(piece), flags))
        return runs


def digest_of(algorithm: str, chunks: Iterable[bytes]) -> bytes:
    hasher = hashlib.new(algorithm)
    for chunk in chunks:
        hasher.update(chunk)
    return hasher.digest()


def blocks_in(data: bytes) -> Iterator[bytes]:
    return (data[start : start + BLOCK_SIZE] for start in range(0, len(data), BLOCK_SIZE))


def ranges_of(blocks: Iterable[int]) -> Ranges:
    """Returns the blocks in the order given."""
    runs: list[Run] = []
    for block in blocks:
        if runs and runs[-1][1] == block:
            runs[-1] = runs[-1][0], block + 1
        else:
            runs.append((block, block + 1))
    return Ranges(runs)


def numbers_in(runs: Iterable[Run]) -> Iterator[int]:
    return (block for start, end in runs for block in range(start, end))


def split(runs: Iterable[Run], most: int) -> Iterator[Ranges]:
    """Yields the same blocks, in pieces of `most` and a last one that may be smaller."""
    piece: list[Run] = []
    room = most
    for start, end in runs:
        while start < end:
            taken = min(room, end - start)
            piece.append((start, start + taken))
            start, room = start + taken, room - taken
            if not room:
                yield Ranges(piece)
                piece, room = [], most
    if piece:
        yield Ranges(piece)
