"""A zip writer that deflates on every core."""

import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from updater.package.zip_writer import ZipWriter
from updater.release.parallel import ordered_map
from updater.sizes import KIB

_PIECE_SIZE = 256 * KIB
_WINDOW_SIZE = 32 * KIB
_EMPTY_LAST_BLOCK = b"\x03\x00"


class ParallelZipWriter(ZipWriter):
    """Pieces that end on a byte boundary join into one stream. Each is primed with the last."""

    def _write_data(self, chunks: Iterable[bytes], stored: bool) -> tuple[int, int]:
        if stored:
            return super()._write_data(chunks, stored)
        pieces = _pieces(chunks)
        first = list(islice(pieces, 2))
        if len(first) < 2:
            return super()._write_data([piece for _, piece in first], stored)
        size = crc = 0
        for piece, deflated in ordered_map(_deflate, chain(first, pieces)):
            size, crc = size + len(piece), zlib.crc32(piece, crc)
            self._stream.write(deflated)
        self._stream.write(_EMPTY_LAST_BLOCK)
        return size, crc


def _pieces(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """The bytes before each piece, and the piece. How the input was cut makes no difference."""
    window, pending = b"", bytearray()
    for chunk in chunks:
        pending += chunk
        while len(pending) >= _PIECE_SIZE:
            piece = bytes(pending[:_PIECE_SIZE])
            del pending[:_PIECE_SIZE]
            yield window, piece
            window = piece[-_WINDOW_SIZE:]
    if pending:
        yield window, bytes(pending)


def _deflate(window_and_piece: tuple[bytes, bytes]) -> tuple[bytes, bytes]:
    window, piece = window_and_piece
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS, zdict=window)
    return piece, deflater.compress(piece) + deflater.flush(zlib.Z_SYNC_FLUSH)
