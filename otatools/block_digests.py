"""A digest of every block of a partition, at the cost of its data and not of its size."""

import hashlib
from collections.abc import Iterable, Iterator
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
    partition: BlockDevice, chunks: Iterable[int], ignored: slice, earlier: Blocks | None
) -> Blocks:
    """The `ignored` bytes, which lie in the first chunk, count as zeros.

    A chunk that was all zeros `earlier` differs anyway, so it gets no digests.
    """
    blocks: Blocks = {}
    for number in chunks:
        chunk = bytearray(_CHUNK)
        length = min(_CHUNK, partition.size - number * _CHUNK)
        chunk[:length] = partition.read(number * _CHUNK, length)
        if number == 0:
            chunk[ignored] = bytes(len(chunk[ignored]))
        if not host_io.is_zeros(chunk):
            blocks[number] = _digests(chunk) if earlier is None or number in earlier else b""
    return blocks


def all_chunks(partition: BlockDevice) -> Iterable[int]:
    return range(-(-partition.size // _CHUNK))


def chunks_with_data(image: Path, extents: Extents) -> Iterable[int]:
    """Leaves out those that lie in the holes of the image."""
    numbers: set[int] = set()
    position = 0
    with image.open("rb", 0) as file:
        for offset, size in extents:
            for start, end in host_io.data_ranges(file.fileno(), offset, offset + size):
                first, last = start - offset + position, end - 1 - offset + position
                numbers.update(range(first // _CHUNK, last // _CHUNK + 1))
            position += size
    return numbers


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
