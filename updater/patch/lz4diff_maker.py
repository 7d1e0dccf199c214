"""Makes LZ4DIFF patches. lz4diff.py describes the format.

The device compresses the target with the liblz4 of the build that it runs, which is also the one
that made the source image. So a patch is made only with an encoder that gives the source's blocks
as well as the target's.
"""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import product

from updater.patch import liblz4
from updater.patch.bsdiff import make_bsdiff
from updater.patch.lz4diff import LZ4, LZ4HC, MAGIC, PREFIX, VERSION, compress_block, expand
from updater.patch.patch_headers_pb2 import Lz4diffHeader

_ALGORITHMS = [(LZ4HC, 9), (LZ4HC, 12), (LZ4, 0), *((LZ4HC, n) for n in (11, 10, 8, 7, 6, 5, 4, 3))]
_SAMPLES, _LEAST_LIKENESS = 6, 0.4
_MOST_PADDING = 4096  # Android skips no more zeros than this before a block


class Lz4File:
    """Holds some blocks of a file, as they are stored and as they expand."""

    def __init__(self, stored: bytes, sizes: Sequence[tuple[int, int]], zeros_first: bool) -> None:
        """`sizes` has each block's stored and expanded size. Raises PatchError if one is wrong."""
        self.stored, self.layout = stored, Lz4diffHeader.Layout(zeros_first=zeros_first)
        blocks, at, offset = self.layout.blocks, 0, 0
        for size, expanded in sizes:
            if expanded <= size or not any(memoryview(stored)[at : at + _MOST_PADDING]):
                expanded = size
            if expanded == size and blocks and blocks[-1].expanded_size == blocks[-1].stored_size:
                blocks[-1].expanded_size = blocks[-1].stored_size = blocks[-1].stored_size + size
            else:
                blocks.add(expanded_offset=offset, expanded_size=expanded, stored_size=size)
            at, offset = at + size, offset + expanded
        self.data = expand(memoryview(stored), self.layout)

    def compressed_blocks(self) -> Iterator[tuple[Lz4diffHeader.Block, bytes]]:
        at = 0
        for block in self.layout.blocks:
            if block.stored_size < block.expanded_size:
                yield block, self.stored[at : at + block.stored_size]
            at += block.stored_size

    def compress(self, library: liblz4.Lz4, block: Lz4diffHeader.Block) -> bytes:
        return compress_block(library, self.data, len(self.data), self.layout, block)

    def likeness(self, library: liblz4.Lz4, algorithm: tuple[int, int]) -> float:
        """Sets the algorithm, and returns the share of some blocks that it reproduces."""
        self.layout.algorithm.type, self.layout.algorithm.level = algorithm
        blocks = list(self.compressed_blocks())
        samples = blocks[:: -(-len(blocks) // _SAMPLES) or 1]
        same = sum(self.compress(library, block) == stored for block, stored in samples)
        return same / len(samples) if samples else 1


def choose_encoder(
    source: Lz4File, target: Lz4File, libraries: Sequence[liblz4.Lz4]
) -> liblz4.Lz4 | None:
    """Finds the library for the pair, and sets the algorithm of each file."""
    best, choice = _LEAST_LIKENESS, None
    for library, algorithm in product(libraries, _ALGORITHMS):
        if best < 1 and (likeness := target.likeness(library, algorithm)) > best:
            best, choice = likeness, (library, algorithm)
    if choice is None:
        return None
    library, algorithm = choice
    target.likeness(library, algorithm)
    agrees = any(
        source.likeness(library, one) > _LEAST_LIKENESS for one in (algorithm, *_ALGORITHMS)
    )
    return library if agrees else None


def make_lz4diff(
    source: Lz4File, target: Lz4File, library: liblz4.Lz4, inner_type: int, inner_patch: bytes
) -> bytes:
    """Wraps a patch between the expanded files, after `choose_encoder`."""
    header = Lz4diffHeader(source=source.layout, target=target.layout, inner_type=inner_type)
    by_offset = {block.expanded_offset: block for block in header.target.blocks}
    usual = liblz4.releases()[0]
    for block, stored in target.compressed_blocks():
        made, listed = target.compress(library, block), by_offset[block.expanded_offset]
        if made != stored:
            listed.fix_up = make_bsdiff(made, stored, use_brotli=True)
        # Android reads the hash only before a fix-up. We also choose the library by it.
        if made != stored or (library is not usual and target.compress(usual, block) != made):
            listed.sha256 = hashlib.sha256(made).digest()
    encoded = header.SerializeToString()
    return PREFIX.pack(MAGIC, VERSION, len(encoded)) + encoded + inner_patch
