"""Applies bsdiff in constant memory, for files too large for `updater.patch.bsdiff`.

The patch's three streams are decompressed side by side, and the source is read from its partition
as the control stream asks for it.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from updater.patch.bsdiff import (
    SIGN,
    SPARE_TRIPLES,
    TRIPLE,
    check_output_size,
    damaged,
    split_patch,
)
from updater.patch.decompress import CHUNK_SIZE, ChunkReader
from updater.patch.hash_tree import Read


def stream_bsdiff(source: Read, source_size: int, patch: bytes, max_size: int) -> Iterator[bytes]:
    size, streams = split_patch(memoryview(patch))
    check_output_size("bsdiff", size, max_size)
    control, diff, extra = (stream.reader() for stream in streams)
    output, position, triples_left = bytearray(), 0, size + SPARE_TRIPLES
    while size:
        added, copied, move = TRIPLE.unpack(_read(control, TRIPLE.size))
        size, triples_left = size - added - copied, triples_left - 1
        if size < 0 or triples_left < 0:
            raise damaged("its control stream goes past the end of its output")
        sums = (
            _sum(_padded(source, source_size, position + at, length), _read(diff, length))
            for at, length in _steps(added)
        )
        for piece in chain(sums, (_read(extra, length) for _, length in _steps(copied))):
            output += piece
            if len(output) >= CHUNK_SIZE:
                yield bytes(output)
                output.clear()
        position += added + (move if move < SIGN else SIGN - move)
    yield bytes(output)


def _steps(size: int) -> Iterator[tuple[int, int]]:
    return ((at, min(CHUNK_SIZE, size - at)) for at in range(0, size, CHUNK_SIZE))


def _padded(source: Read, size: int, offset: int, length: int) -> bytes:
    """What lies outside the source counts as zeros."""
    start, end = max(offset, 0), min(offset + length, size)
    inside = bytes(start - offset) + source(start, end - start) if start < end else b""
    return inside.ljust(length, b"\0")


def _sum(old: bytes, diff: bytes) -> bytes:
    return (np.frombuffer(old, np.uint8) + np.frombuffer(diff, np.uint8)).tobytes()


def _read(stream: ChunkReader, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise damaged("one of its streams ends early")
    return data
