"""Applies PUFFDIFF patches, which are for files that hold deflate streams, such as zips.

The patch is "PUF1", the big-endian size of a protobuf header, that header, and a bsdiff or
Zucchini patch. The header says at which bits the deflate blocks of the source and of the target
lie. The source's blocks are replaced by their puffs (see puff.py), the inner patch turns that
into the target with its blocks puffed, and those are coded again.

A block need not start or end on a byte. Between two blocks, the puffed file holds every byte that
has a bit outside both: the first is shifted down past the bits of the block before it, and the
last is cleared of the bits of the block after it.
"""

from collections.abc import Callable
from typing import NamedTuple

from updater.base.protobuf import parse
from updater.base.sizes import GIB
from updater.errors import PatchError
from updater.patch.bsdiff import apply_bsdiff
from updater.patch.patch_headers_pb2 import PuffdiffHeader

try:
    from updater.patch._puff import huff, puff
except ImportError:
    from updater.patch.puff import huff, puff

__all__ = ["apply_puffdiff", "huff", "puff"]

MAGIC = b"PUF1"
MAX_PUFFED_SIZE = GIB  # Android makes no PUFFDIFF for a target above 150 MiB.
MAX_EXPANSION = 17  # At best, two bits of deflate become four bytes of puff.

_BSDIFF, _ZUCCHINI = range(2)


class _Piece(NamedTuple):
    """Marks a run of deflate blocks or what lies between two, in bits and in puffed bytes."""

    is_deflate: bool
    start: int
    end: int
    puffed: slice

    @property
    def covering_bytes(self) -> slice:
        return slice(self.start // 8, (self.end + 7) // 8)


def apply_puffdiff(source: bytes | memoryview, patch: bytes | memoryview, max_size: int) -> bytes:
    """Returns the target, of at most `max_size` bytes."""
    header, inner = _split(memoryview(patch))
    apply_inner = _inner_format(header.type)
    old = _layout(header.src, "source", len(source))
    new = _layout(header.dst, "target", max_size)
    puffed = apply_inner(_puff_file(memoryview(source), old), inner, header.dst.puff_length)
    if len(puffed) != header.dst.puff_length:
        raise PatchError(
            f"the puffdiff patch is damaged: its inner patch gives {len(puffed)} bytes, "
            f"not the {header.dst.puff_length} that its header declares"
        )
    return _huff_file(memoryview(puffed), new)


def puff_file(data: bytes, stream: PuffdiffHeader.Stream) -> bytes:
    """Returns the file as the inner patch sees it."""
    return _puff_file(memoryview(data), _layout(stream, "file", len(data)))


def bytes_between(end: int, start: int) -> int:
    """Counts the puffed bytes between a block that ends at one bit and the next one's start."""
    return (start + 7) // 8 - end // 8 if start > end else 0


def _split(patch: memoryview) -> tuple[PuffdiffHeader, bytes]:
    if patch[:4] != MAGIC:
        raise PatchError(
            f"not a puffdiff patch: it starts with {bytes(patch[:4])!r}, not {MAGIC!r}"
        )
    end = 8 + int.from_bytes(patch[4:8])
    if end > len(patch):
        raise PatchError(
            f"the puffdiff patch is cut short: its header ends at byte {end} of {len(patch)}"
        )
    header = parse(PuffdiffHeader, patch[8:end], "the puffdiff patch's header", PatchError)
    return header, bytes(patch[end:])


def _inner_format(number: int) -> Callable[[bytes, bytes, int], bytes]:
    if number == _BSDIFF:
        return apply_bsdiff
    if number == _ZUCCHINI:
        from updater.patch.zucchini import apply_zucchini

        return apply_zucchini
    raise PatchError(
        f"the puffdiff patch holds a patch of type {number}; only 0 (bsdiff) and 1 (Zucchini) exist"
    )


def _layout(stream: PuffdiffHeader.Stream, side: str, max_size: int) -> list[_Piece]:
    """Returns the pieces that make up a file, once its two lists of extents are known to agree."""
    damaged = f"the puffdiff patch is damaged: its {side}"
    if len(stream.deflates) != len(stream.puffs):
        raise PatchError(
            f"{damaged} has {len(stream.deflates)} deflate extents and {len(stream.puffs)} puffs"
        )
    pieces = []
    bit = byte = 0
    for deflate, extent in zip(stream.deflates, stream.puffs, strict=True):
        start, puff_start = deflate.offset, extent.offset // 8  # Puffs too are given in bits.
        between = bytes_between(bit, start)
        if start < bit or not deflate.length or puff_start != byte + between:
            raise PatchError(f"{damaged} has a misplaced deflate extent at bit {start}")
        if between:
            pieces.append(_Piece(False, bit, start, slice(byte, puff_start)))
        bit, byte = start + deflate.length, puff_start + extent.length // 8
        pieces.append(_Piece(True, start, bit, slice(puff_start, byte)))
    size = bit // 8 + stream.puff_length - byte
    if 8 * size < bit:
        raise PatchError(f"{damaged} ends inside its last deflate extent")
    if size > max_size:
        raise PatchError(
            f"the puffdiff patch describes a {side} of {size} bytes, but there are only {max_size}"
        )
    if stream.puff_length > (limit := min(MAX_PUFFED_SIZE, MAX_EXPANSION * size)):
        raise PatchError(f"{damaged} puffs to {stream.puff_length} bytes; the limit is {limit}")
    if 8 * size > bit:
        pieces.append(_Piece(False, bit, 8 * size, slice(byte, stream.puff_length)))
    return pieces


def _puff_file(source: memoryview, pieces: list[_Piece]) -> bytes:
    parts: list[bytes | bytearray] = []
    for piece in pieces:
        data = source[piece.covering_bytes]
        if piece.is_deflate:
            parts.append(_convert(puff, data, piece, piece.puffed, "does not fit its source"))
        else:
            between = bytearray(data)
            between[-1] &= 0xFF >> (-piece.end % 8)
            between[0] >>= piece.start % 8
            parts.append(between)
    return b"".join(parts)


def _huff_file(puffed: memoryview, pieces: list[_Piece]) -> bytes:
    target = bytearray()
    for piece in pieces:
        data = puffed[piece.puffed]
        if piece.is_deflate:
            part = bytearray(
                _convert(huff, data, piece, piece.covering_bytes, "gives a bad target")
            )
        else:
            part = bytearray(data)
            part[0] = (part[0] << piece.start % 8) & 0xFF
        if piece.start % 8:
            part[0] |= target.pop()
        target += part
    return bytes(target)


def _convert(
    codec: Callable[[memoryview, int, int], bytes],
    data: memoryview,
    piece: _Piece,
    result: slice,
    verdict: str,
) -> bytes:
    size = result.stop - result.start
    try:
        converted = codec(data, piece.start % 8, size)
    except ValueError as error:
        cause = str(error)
    else:
        if len(converted) == size:
            return converted
        cause = "it is shorter than declared"
    raise PatchError(
        f"the puffdiff patch {verdict}: in the deflate stream at byte {piece.start // 8}, {cause}"
    )
