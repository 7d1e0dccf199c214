"""Compressed files as their tools write them: of several streams, and perhaps cut off."""

import bz2
import copy
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from updater.base.sizes import MIB
from updater.errors import PatchError
from updater.package.kind import FileKind, file_kind
from updater.patch.decompress import (
    CHUNK_SIZE,
    MAX_XZ_MEMORY,
    MAX_ZSTD_WINDOW,
    ChunkReader,
    decompress_brotli,
)

Decode = Callable[[Iterable[bytes]], Iterator[bytes]]

SUFFIXES = (".br", ".xz", ".gz", ".zst", ".zstd", ".lz4", ".bz2", ".lzma")
BROTLI = "brotli"
DEFLATE = "deflate"
GZIP = "gzip"
# The compressions whose decoder can be copied, with zlib's setting and the magic number of each.
INFLATED = {DEFLATE: (-zlib.MAX_WBITS, None), GZIP: (16 + zlib.MAX_WBITS, b"\x1f\x8b")}

_LEGACY_LZ4_MAGIC = b"\x02\x21\x4c\x18"
_LEGACY_LZ4_BLOCK = 8 * MIB
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZSTD_SKIPPABLE = b"\x2a\x4d\x18"  # after a byte from 0x50 to 0x5f
_ZSTD_RLE, _ZSTD_HAS_CHECKSUM = 1, 4
_BY_KIND = {
    FileKind.GZIP: GZIP,
    FileKind.XZ: "xz",
    FileKind.LZMA: "lzma",
    FileKind.BZIP2: "bzip2",
    FileKind.ZSTD: "zstd",
    FileKind.LZ4: "lz4",
    FileKind.LEGACY_LZ4: "legacy lz4",
}


def compression_of(head: bytes, name: str) -> str | None:
    """Goes by the magic number. Brotli has none, so it is known by the name."""
    if found := _BY_KIND.get(file_kind(head, _BY_KIND)):
        return found
    return BROTLI if name.lower().endswith(".br") else None


def decompress(
    compression: str, chunks: Iterable[bytes], decode: Decode | None = None
) -> Iterator[bytes]:
    """Yields chunks of bounded size, none of them empty. Raises PatchError for damage."""
    try:
        yield from filter(None, (decode or _DECODERS[compression])(chunks))
    except (lzma.LZMAError, zlib.error, EOFError, _DecoderError) as error:
        raise PatchError(f"its {compression} data cannot be decompressed: {error}") from None


class _DecoderError(Exception):
    """Stands for the OSError or RuntimeError of a library, which reading may raise as well."""


class Inflater:
    """Gives zlib the interface of the standard library's other decompressors."""

    def __init__(self, window_bits: int) -> None:
        self.state = zlib.decompressobj(window_bits)
        self.needs_input = True

    @property
    def eof(self) -> bool:
        return self.state.eof

    @property
    def unused_data(self) -> bytes:
        return self.state.unused_data

    def copy(self) -> "Inflater":
        twin = copy.copy(self)
        twin.state = self.state.copy()
        return twin

    def decompress(self, data: bytes, max_length: int) -> bytes:
        chunk = self.state.decompress(self.state.unconsumed_tail + data, max_length)
        self.needs_input = not self.state.unconsumed_tail and len(chunk) < max_length
        return chunk


def decode_streams(
    start: Callable[[], Inflater | lzma.LZMADecompressor | bz2.BZ2Decompressor],
    magic: bytes | None,
    chunks: Iterable[bytes],
) -> Iterator[bytes]:
    """Decodes a stream, and each further one that starts with `magic`, as pigz and pbzip2 write."""
    remaining, pending = filter(None, chunks), b""
    while True:
        decoder = start()
        while not decoder.eof:
            data, pending = pending, b""
            if decoder.needs_input and not data and not (data := next(remaining, b"")):
                raise EOFError("it ends early")
            try:
                yield decoder.decompress(data, CHUNK_SIZE)
            except (OSError, RuntimeError) as error:
                raise _DecoderError(error) from None
        pending = (decoder.unused_data or b"").lstrip(b"\0")
        while magic and len(pending) < len(magic) and (more := next(remaining, b"")):
            pending = (pending + more).lstrip(b"\0")
        if not magic or not pending.startswith(magic):
            return


def _lz4_decoder() -> Any:
    import lz4.frame

    return lz4.frame.LZ4FrameDecompressor()


def _legacy_lz4(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """`lz4 -l` writes blocks of 8 MiB, each after its length, and nothing to mark the end."""
    import lz4.block

    reader = ChunkReader(chunks)
    while word := reader.read(4):
        if word == _LEGACY_LZ4_MAGIC:
            continue
        length = int.from_bytes(word, "little")
        if length > 2 * _LEGACY_LZ4_BLOCK:
            raise _DecoderError(f"it has a block of {length} bytes")
        try:
            yield lz4.block.decompress(_exactly(reader, length), _LEGACY_LZ4_BLOCK)
        except lz4.block.LZ4BlockError as error:
            raise _DecoderError(error) from None


def _zstd(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The library is fed block by block, as it can neither bound its output nor report a cut."""
    import zstandard

    reader = ChunkReader(chunks)
    library = zstandard.ZstdDecompressor(max_window_size=MAX_ZSTD_WINDOW)
    while (magic := reader.read(4)) == _ZSTD_MAGIC or magic[1:] == _ZSTD_SKIPPABLE:
        if magic != _ZSTD_MAGIC:
            length = int.from_bytes(_exactly(reader, 4), "little")
            for done in range(0, length, MIB):
                _exactly(reader, min(MIB, length - done))
            continue
        try:
            header = magic + _exactly(reader, 1)
            header += _exactly(reader, zstandard.frame_header_size(header) - len(header))
            yield from map(library.decompressobj().decompress, _zstd_blocks(header, reader))
        except zstandard.ZstdError as error:
            raise _DecoderError(error) from None
    if magic.strip(b"\0"):
        raise _DecoderError(f"a frame starts with {magic.hex(' ')}")


def _zstd_blocks(header: bytes, reader: ChunkReader) -> Iterator[bytes]:
    yield header
    is_last = False
    while not is_last:
        word = _exactly(reader, 3)
        fields = int.from_bytes(word, "little")
        is_last = bool(fields & 1)
        yield word + _exactly(reader, 1 if fields >> 1 & 3 == _ZSTD_RLE else fields >> 3)
    if header[len(_ZSTD_MAGIC)] & _ZSTD_HAS_CHECKSUM:
        yield _exactly(reader, 4)


def _zip_lzma(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """A zip has a version and a length before LZMA's properties, and no size after them."""
    reader = ChunkReader(chunks)
    header = _exactly(reader, 9)[4:] + b"\xff" * 8
    rest = iter(partial(reader.read, CHUNK_SIZE), b"")
    return _DECODERS["lzma"](chunk for part in ([header], rest) for chunk in part)


def _exactly(reader: ChunkReader, length: int) -> bytes:
    if len(data := reader.read(length)) < length:
        raise EOFError("it ends early")
    return data


_lzma_decoder = partial(lzma.LZMADecompressor, memlimit=2 * MAX_XZ_MEMORY)
_DECODERS: dict[str, Decode] = {
    **{
        name: partial(decode_streams, partial(Inflater, bits), magic)
        for name, (bits, magic) in INFLATED.items()
    },
    "xz": partial(decode_streams, _lzma_decoder, b"\xfd7zXZ"),
    "lzma": partial(decode_streams, _lzma_decoder, None),
    "zip lzma": _zip_lzma,
    "bzip2": partial(decode_streams, bz2.BZ2Decompressor, b"BZh"),
    "lz4": partial(decode_streams, _lz4_decoder, b"\x04\x22\x4d\x18"),
    "legacy lz4": _legacy_lz4,
    "zstd": _zstd,
    BROTLI: decompress_brotli,
}
