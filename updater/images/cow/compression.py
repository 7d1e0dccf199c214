"""Compresses and decompresses a COW's data, a unit at a time."""

import zlib
from collections.abc import Callable
from functools import partial

from updater.base.block_device import Buffer
from updater.images.cow.format import Compression

# Android's own. A payload's estimate of a COW's size holds only at the level that it was made with.
_DEFAULT_LEVELS = {Compression.GZ: 9, Compression.BROTLI: 11, Compression.ZSTD: 3}
_LEVELS = {Compression.GZ: (-1, 9), Compression.BROTLI: (0, 11), Compression.ZSTD: (-(2**17), 22)}


def compressor(compression: Compression, level: int | None = None) -> Callable[[Buffer], bytes]:
    """The result is for one thread. As on Android, lz4 has no levels."""
    least, most = _LEVELS.get(compression, (0, 0))
    level = _DEFAULT_LEVELS.get(compression, 0) if level is None else min(max(level, least), most)
    match compression:
        case Compression.GZ:
            return partial(zlib.compress, level=level)
        case Compression.BROTLI:
            import brotli

            return partial(brotli.compress, quality=level)
        case Compression.LZ4:
            import lz4.block

            return partial(lz4.block.compress, store_size=False)
        case Compression.ZSTD:
            import zstandard

            return zstandard.ZstdCompressor(level).compress
    return bytes


def decompressor(compression: int) -> Callable[[Buffer, int], bytes | None]:
    """The result takes data and its unit's size, and gives None for damage. It is for one thread.

    It never makes much more than that size.
    """
    unpack: Callable[[Buffer, int], bytes]
    error: type[Exception]
    match compression:
        case Compression.GZ:
            unpack, error = _inflate, zlib.error
        case Compression.BROTLI:
            import brotli

            unpack, error = _unpack_brotli, brotli.error
        case Compression.LZ4:
            import lz4.block

            unpack, error = lz4.block.decompress, lz4.block.LZ4BlockError
        case _:
            import zstandard

            unpack, error = _zstd_unpacker(), zstandard.ZstdError

    def checked(data: Buffer, size: int) -> bytes | None:
        try:
            unit = unpack(data, size)
        except error:
            return None
        return unit if len(unit) == size else None

    return checked


def _inflate(data: Buffer, size: int) -> bytes:
    decoder = zlib.decompressobj()
    unit = decoder.decompress(data, size + 1)
    return unit if decoder.eof else b""


def _unpack_brotli(data: Buffer, size: int) -> bytes:
    import brotli

    decoder = brotli.Decompressor()
    unit: bytes = decoder.process(data, output_buffer_limit=size + 1)
    return unit if decoder.is_finished() else b""


def _zstd_unpacker() -> Callable[[Buffer, int], bytes]:
    import zstandard

    decoder = zstandard.ZstdDecompressor()

    def unpack(data: Buffer, size: int) -> bytes:
        # The library believes a frame that states its size, whatever limit it is given.
        is_sane = zstandard.frame_content_size(data) <= size
        return decoder.decompress(data, size) if is_sane else b""

    return unpack
