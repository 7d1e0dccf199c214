"""Decompresses from chunks to chunks, so that neither side need fit in memory."""

import bz2
import functools
import importlib
import lzma
from collections.abc import Iterable, Iterator
from typing import Any

from updater.base.sizes import MIB
from updater.errors import PatchError

CHUNK_SIZE = MIB
# A phone's decoder takes a dictionary of up to 64 MiB, as `xz -9` makes.
MAX_XZ_MEMORY = 66 * MIB
MAX_ZSTD_WINDOW = 128 * MIB


def decompress_xz(chunks: Iterable[bytes], output_size: int) -> Iterator[bytes]:
    # No more of a dictionary is touched than the output fills.
    limit = MAX_XZ_MEMORY if output_size > MAX_XZ_MEMORY else None
    return _decompress("xz", _xz_library().LZMADecompressor(lzma.FORMAT_XZ, limit), chunks)


@functools.cache
def _xz_library() -> Any:
    """The wheel lzma-mt has Python's interface to liblzma 5.8, which decodes much faster than 5.4.

    It is imported by name so that no ramdisk asks for it: the wheel is for x86-64 alone.
    """
    try:
        return importlib.import_module("lzma_mt")
    except ImportError:
        return lzma


def decompress_bzip2(chunks: Iterable[bytes]) -> Iterator[bytes]:
    return _decompress("bzip2", bz2.BZ2Decompressor(), chunks)


def decompress_zstd(chunks: Iterable[bytes]) -> Iterator[bytes]:
    import zstandard

    decoder = zstandard.ZstdDecompressor(max_window_size=MAX_ZSTD_WINDOW)
    stream = decoder.stream_reader(ChunkReader(chunks), read_across_frames=True)  # type: ignore[arg-type]
    try:
        while chunk := stream.read(CHUNK_SIZE):
            yield chunk
    except zstandard.ZstdError as error:
        raise _damaged("zstd", str(error)) from None


def decompress_brotli(chunks: Iterable[bytes]) -> Iterator[bytes]:
    import brotli

    decoder, remaining = brotli.Decompressor(), iter(chunks)
    while not decoder.is_finished():
        data = next(remaining, b"") if decoder.can_accept_more_data() else b""
        try:
            chunk = decoder.process(data, output_buffer_limit=CHUNK_SIZE)
        except brotli.error as error:
            raise _damaged("brotli", str(error)) from None
        if chunk:
            yield chunk
        elif not data and not decoder.is_finished():
            raise _damaged("brotli", "it ends early")


class ChunkReader:
    """Chunks, read like a file."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def read(self, size: int) -> bytes:
        """Returns fewer bytes only at the end."""
        pieces = []
        while size:
            self._rest = self._rest or memoryview(next(self._chunks, b""))
            if not self._rest:
                break
            pieces.append(self._rest[:size])
            self._rest, size = self._rest[size:], size - len(pieces[-1])
        return b"".join(pieces)


def _decompress(
    kind: str, decoder: lzma.LZMADecompressor | bz2.BZ2Decompressor, chunks: Iterable[bytes]
) -> Iterator[bytes]:
    remaining = iter(chunks)
    while not decoder.eof:
        data = next(remaining, None) if decoder.needs_input else b""
        try:
            chunk = decoder.decompress(data or b"", CHUNK_SIZE)
        except (lzma.LZMAError, OSError, MemoryError) as error:
            raise _damaged(kind, str(error) or "its dictionary is too large") from None
        if chunk:
            yield chunk
        elif data is None and not decoder.eof:
            raise _damaged(kind, "it ends early")


def _damaged(kind: str, cause: str) -> PatchError:
    return PatchError(f"its {kind} data cannot be decompressed: {cause}")
