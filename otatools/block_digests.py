"""A digest of every block of a partition, at the cost of its data and not of its size."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from updater.base import host_io
from updater.base.block_device import BlockDevice
from updater.block.ranges import BLOCK_SIZE

_CHUNK_BLOCKS = 64
_CHUNK = _CHUNK_BLOCKS * BLOCK_SIZE
_DIGEST_SIZE = 8

Extents = tuple[tuple[int, int], ...]  # the partition's place in an image: offsets and lengths
Blocks = dict[int, bytes]  # for each chunk that is not all zeros, the digests of its blocks


def hash_blocks(
    image: Path, extents: Extents, ignored: slice, earlier: Blocks | None = None
) -> Blocks:
    """The `ignored` bytes, which lie in the first chunk, count as zeros.

    A chunk that was all zeros `earlier` differs anyway, so it gets no digests.
    """
    with image.open("rb", 0) as file:
        numbers = _chunks_with_data(file.fileno(), extents)
        chunks = ((n, _read_chunk(file.fileno(), extents, n * _CHUNK)) for n in numbers)
        return _hash_chunks(chunks, ignored, earlier)


def hash_partition(partition: BlockDevice, earlier: Blocks | None = None) -> Blocks:
    """Does the same for a partition that lies in no one place, at the cost of its size."""
    offsets = range(0, partition.size, _CHUNK)
    chunks = (partition.read(at, min(_CHUNK, partition.size - at)) for at in offsets)
    padded = (bytearray(chunk.ljust(_CHUNK, b"\0")) for chunk in chunks)
    return _hash_chunks(enumerate(padded), slice(0), earlier)


def _hash_chunks(
    chunks: Iterator[tuple[int, bytearray]], ignored: slice, earlier: Blocks | None
) -> Blocks:
    blocks: Blocks = {}
    for number, chunk in chunks:
        if number == 0:
            chunk[ignored] = bytes(len(chunk[ignored]))
        if not host_io.is_zeros(bytes(chunk)):
            blocks[number] = _digests(chunk) if earlier is None or number in earlier else b""
    return blocks


def differing_blocks(one: Blocks, other: Blocks) -> Iterator[int]:
    if one == other:
        return
    zeros = _digests(bytearray(_CHUNK))
    for number in sorted(one.keys() | other.keys()):
        left, right = one.get(number, zeros), other.get(number, zeros)
        for index, at in enumerate(range(0, len(zeros), _DIGEST_SIZE)):
            if left[at : at + _DIGEST_SIZE] != right[at : at + _DIGEST_SIZE]:
                yield number * _CHUNK_BLOCKS + index


def _digests(chunk: bytearray) -> bytes:
    view = memoryview(chunk)
    digests = (hashlib.sha1(view[at : at + BLOCK_SIZE]) for at in range(0, _CHUNK, BLOCK_SIZE))
    return b"".join(digest.digest()[:_DIGEST_SIZE] for digest in digests)


def _chunks_with_data(descriptor: int, extents: Extents) -> set[int]:
    numbers: set[int] = set()
    position = 0
    for offset, size in extents:
        for start, end in host_io.data_ranges(descriptor, offset, offset + size):
            first, last = start - offset + position, end - 1 - offset + position
            numbers.update(range(first // _CHUNK, last // _CHUNK + 1))
        position += size
    return numbers


def _read_chunk(descriptor: int, extents: Extents, start: int) -> bytearray:
    """Pads the chunk with zeros at the end of the partition."""
    chunk = bytearray()
    for offset, size in extents:
        if start < size and len(chunk) < _CHUNK:
            length = min(size - start, _CHUNK - len(chunk))
            chunk += host_io.read_at(descriptor, offset + start, length)
        start = max(start - size, 0)
    return chunk.ljust(_CHUNK, b"\0")
