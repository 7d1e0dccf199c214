"""Deflates a zip's entries on every core."""

import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from updater.base.sizes import KIB
from updater.base.threads import ordered_map
from updater.package.zip_writer import deflate_in_series
from updater.patch.decompress import ChunkReader

_PIECE_SIZE = 256 * KIB
_WINDOW_SIZE = 32 * KIB
_EMPTY_LAST_BLOCK = b"\x03\x00"


def deflate_in_parallel(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Pieces that end on a byte boundary join into one stream. Each is primed with the last."""
    pieces = _pieces(chunks)
    first = list(islice(pieces, 2))
    if len(first) < 2:
        yield from deflate_in_series(piece for _, piece in first)
        return
    yield from ordered_map(_deflate, chain(first, pieces))
    yield _EMPTY_LAST_BLOCK


def _pieces(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Yields the bytes before each piece, and the piece, however the input was cut."""
    reader, window = ChunkReader(chunks), b""
    while piece := reader.read(_PIECE_SIZE):
        yield window, piece
        window = piece[-_WINDOW_SIZE:]


def _deflate(window_and_piece: tuple[bytes, bytes]) -> bytes:
    window, piece = window_and_piece
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS, zdict=window)
    return deflater.compress(piece) + deflater.flush(zlib.Z_SYNC_FLUSH)
