"""bsdiff in constant memory, for files too large for `updater.patch.bsdiff`.

The patch's three streams are decompressed side by side, and the source is read from its partition
as the control stream asks for it.
"""

import struct
from collections.abc import Iterator

import numpy as np

from updater.engine.decompress import CHUNK_SIZE, ChunkReader, decompress_brotli, decompress_bzip2
from updater.errors import PatchError
from updater.package.source import ReadableAt
from updater.patch.bsdiff import MAGICS, check_output_size

_HEADER = struct.Struct("<8sQQQ")
_TRIPLE = struct.Struct("<QQQ")
_SIGN = 1 << 63
_DECOMPRESSORS = {1: decompress_bzip2, 2: decompress_brotli}
_SPARE_TRIPLES = 16


def stream_bsdiff(source: ReadableAt, patch: bytes, max_size: int) -> Iterator[bytes]:
    size, (control, diff, extra) = _split(patch)
    check_output_size("bsdiff", size, max_size)
    output, position, triples_left = bytearray(), 0, size + _SPARE_TRIPLES
    while size:
        added, copied, move = _TRIPLE.unpack(_read(control, _TRIPLE.size))
        size, triples_left = size - added - copied, triples_left - 1
        if size < 0 or triples_left < 0:
            raise _damaged("its control stream goes past the end of its output")
        for piece in _pieces(source, position, diff, added, extra, copied):
            output += piece
            if len(output) >= CHUNK_SIZE:
                yield bytes(output)
                output.clear()
        position += added + (move if move < _SIGN else _SIGN - move)
    yield bytes(output)


def _pieces(
    source: ReadableAt,
    position: int,
    diff: ChunkReader,
    added: int,
    extra: ChunkReader,
    copied: int,
) -> Iterator[bytes]:
    for start in range(position, position + added, CHUNK_SIZE):
        length = min(CHUNK_SIZE, position + added - start)
        before = min(max(-start, 0), length)  # what lies outside the source counts as zeros
        old = (bytes(before) + source.read(start + before, length - before)).ljust(length, b"\0")
        yield (
            np.frombuffer(old, np.uint8) + np.frombuffer(_read(diff, length), np.uint8)
        ).tobytes()
    for start in range(0, copied, CHUNK_SIZE):
        yield _read(extra, min(CHUNK_SIZE, copied - start))


def _split(patch: bytes) -> tuple[int, list[ChunkReader]]:
    if len(patch) < _HEADER.size or not patch.startswith(MAGICS):
        raise PatchError(f"not a bsdiff patch: it starts with {patch[:8]!r}")
    magic, control_size, diff_size, size = _HEADER.unpack_from(patch)
    bounds = [_HEADER.size, _HEADER.size + control_size, _HEADER.size + control_size + diff_size]
    kinds = magic[5:] if magic.startswith(b"BSDF2") else b"\1\1\1"
    if bounds[-1] > len(patch) or not _DECOMPRESSORS.keys() >= set(kinds):
        raise _damaged("its header is wrong")
    streams = zip(kinds, bounds, [*bounds[1:], len(patch)], strict=True)
    return size, [
        ChunkReader(_DECOMPRESSORS[kind](_slices(patch, start, end)))
        for kind, start, end in streams
    ]


def _slices(data: bytes, start: int, end: int) -> Iterator[bytes]:
    return (data[at : min(at + CHUNK_SIZE, end)] for at in range(start, end, CHUNK_SIZE))


def _read(stream: ChunkReader, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise _damaged("one of its streams ends early")
    return data


def _damaged(cause: str) -> PatchError:
    return PatchError(f"the bsdiff patch is damaged (Corrupt patch): {cause}")
