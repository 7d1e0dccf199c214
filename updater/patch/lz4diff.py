"""Applies LZ4DIFF patches, which are for the compressed files of an EROFS image.

A header lists the LZ4 blocks of the source and of the target. The source is decompressed, patched
with bsdiff or puffdiff, and compressed again block by block. The header has the SHA-256 that each
block had when the patch's maker compressed it, and, where even that was not the image's own block,
a small bsdiff from one to the other: the fix-up patch.
"""

import hashlib
import struct

from updater.base.protobuf import parse
from updater.base.sizes import GIB, MIB
from updater.errors import PatchError
from updater.patch import liblz4
from updater.patch.bsdiff import MAX_OUTPUT, Buffer, apply_bsdiff, check_output_size
from updater.patch.patch_headers_pb2 import Lz4diffHeader

MAX_HEADER_SIZE = 64 * MIB
MAX_EXPANDED_SIZE = GIB

MAGIC = b"LZ4DIFF"
VERSION = 1
PREFIX = struct.Struct(">7sIIx")  # Magic, version, size of the header.
BSDIFF, PUFFDIFF = 0, 1
LZ4, LZ4HC = 1, 2

_BEST_LZ4_RATIO = 255


def require_lz4() -> None:
    """Raises MissingToolError unless LZ4DIFF patches can be applied here."""
    liblz4.releases()


def apply_lz4diff(source: Buffer, patch: Buffer, max_size: int = MAX_OUTPUT) -> bytes:
    """Returns the target of an LZ4DIFF_BSDIFF or LZ4DIFF_PUFFDIFF operation."""
    header, inner_patch = _split(memoryview(patch))
    _expanded_size(header.source)
    listed_size = _expanded_size(header.target)
    stored_size = sum(min(b.stored_size, b.expanded_size) for b in header.target.blocks)
    check_output_size("LZ4DIFF", stored_size, max_size)
    # What follows the listed blocks is not compressed, and may fill the rest of the output.
    limit = listed_size + max_size - stored_size
    old = expand(memoryview(source), header.source)
    new = _apply_inner(header.inner_type, old, inner_patch, limit)
    del old
    if len(new) < listed_size:
        raise _damaged(f"its inner patch makes {len(new)} bytes, and its blocks need {listed_size}")
    return _Compressor(new, header.target, listed_size).compress() + new[listed_size:]


def _split(patch: memoryview) -> tuple[Lz4diffHeader, memoryview]:
    if len(patch) < PREFIX.size or patch[: len(MAGIC)] != MAGIC:
        raise PatchError(f"not an LZ4DIFF patch: it starts with {bytes(patch[: PREFIX.size])!r}")
    _, version, size = PREFIX.unpack_from(patch)
    if version != VERSION:
        raise PatchError(f"Unsupported lz4diff version: {version}; only {VERSION} is known")
    if size > min(MAX_HEADER_SIZE, len(patch) - PREFIX.size):
        raise _damaged(f"it has {len(patch)} bytes and claims a header of {size}")
    end = PREFIX.size + size
    header = parse(Lz4diffHeader, patch[PREFIX.size : end], "the LZ4DIFF header", PatchError)
    return header, patch[end:]


def _expanded_size(layout: Lz4diffHeader.Layout) -> int:
    """Returns the size of all the blocks, once they are known to be in order and possible."""
    total = 0
    for index, block in enumerate(layout.blocks):
        if block.expanded_offset != total:
            raise _damaged(f"block {index} starts at {block.expanded_offset} instead of {total}")
        if block.expanded_size > block.stored_size * _BEST_LZ4_RATIO:
            raise _damaged(
                f"block {index} cannot hold {block.expanded_size} bytes in {block.stored_size}"
            )
        total += block.expanded_size
    if total > MAX_EXPANDED_SIZE:
        raise _damaged(f"its blocks expand to {total} bytes; the limit is {MAX_EXPANDED_SIZE}")
    return total


def expand(source: memoryview, layout: Lz4diffHeader.Layout) -> bytes:
    """Returns the file as the inner patch sees it."""
    library = liblz4.releases()[0]
    pieces: list[Buffer] = []
    for index, block in enumerate(layout.blocks):
        if block.stored_size > len(source):
            raise PatchError(f"the source ends inside block {index} of the LZ4DIFF patch")
        piece, source = bytes(source[: block.stored_size]), source[block.stored_size :]
        if block.stored_size < block.expanded_size:
            stored = piece.lstrip(b"\0") if layout.zeros_first else piece
            piece = library.decompress(stored, block.expanded_size)
        if len(piece) != block.expanded_size:
            raise PatchError(
                f"the source is not what the LZ4DIFF patch was made from: block {index} "
                f"does not expand to {block.expanded_size} bytes"
            )
        pieces.append(piece)
    return b"".join([*pieces, source])


def _apply_inner(kind: int, old: bytes, patch: memoryview, max_size: int) -> bytes:
    if kind == BSDIFF:
        return apply_bsdiff(old, patch, max_size)
    if kind == PUFFDIFF:
        from updater.patch.puffdiff import apply_puffdiff

        return apply_puffdiff(old, patch, max_size)
    raise _damaged(f"its inner patch has the unknown type {kind}")


class _Compressor:
    def __init__(self, data: bytes, layout: Lz4diffHeader.Layout, listed_size: int) -> None:
        self._data, self._layout, self._listed_size = data, layout, listed_size
        self._releases = list(liblz4.releases())

    def compress(self) -> bytes:
        return b"".join(self._store(*numbered) for numbered in enumerate(self._layout.blocks))

    def _store(self, index: int, block: Lz4diffHeader.Block) -> bytes:
        if block.stored_size < block.expanded_size:
            stored = self._compress_as_promised(index, block)
        else:
            stored = self._data[block.expanded_offset : block.expanded_offset + block.expanded_size]
        if not block.fix_up:
            return stored
        fixed = apply_bsdiff(stored, block.fix_up, len(stored))
        if len(fixed) != len(stored):
            raise _damaged(f"the fix-up of block {index} makes {len(fixed)} of {len(stored)} bytes")
        return fixed

    def _compress_as_promised(self, index: int, block: Lz4diffHeader.Block) -> bytes:
        for _ in range(len(self._releases)):
            stored = compress_block(
                self._releases[0], self._data, self._listed_size, self._layout, block
            )
            if not block.sha256 or hashlib.sha256(stored).digest() == block.sha256:
                return stored
            self._releases.append(self._releases.pop(0))
        versions = " and ".join(release.version for release in self._releases)
        raise PatchError(
            f"block {index} of the LZ4DIFF patch does not have its SHA-256 when compressed with "
            f"liblz4 {versions}: the source or the patch is damaged, or the patch was made with "
            "a different version of LZ4, which must then be installed as the system's liblz4"
        )


def compress_block(
    library: liblz4.Lz4,
    data: bytes,
    listed_size: int,
    layout: Lz4diffHeader.Layout,
    block: Lz4diffHeader.Block,
) -> bytes:
    """Returns a block of the target as a device compresses it, before any fix-up."""
    algorithm = layout.algorithm
    if algorithm.type not in (LZ4, LZ4HC):
        raise _damaged(f"it names the unknown compression algorithm {algorithm.type}")
    level = algorithm.level if algorithm.type == LZ4HC else None
    # Like mkfs.erofs, offer all that follows: at the end of its input LZ4 encodes differently.
    stored, _ = library.fill(data, block.expanded_offset, listed_size, block.stored_size, level)
    pad = stored.rjust if layout.zeros_first else stored.ljust
    return pad(block.stored_size, b"\0")


def _damaged(cause: str) -> PatchError:
    return PatchError(f"the LZ4DIFF patch is damaged: {cause}")
