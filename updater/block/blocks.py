"""Reading, writing and hashing ranges of a partition."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence

from updater.base.block_device import CHUNK_SIZE, BlockDevice, Buffer
from updater.base.sizes import format_size
from updater.base.threads import read_ahead
from updater.block.commands import Stash, Transfer
from updater.block.failures import PastTheEndError, SeekError
from updater.block.ranges import BLOCK_SIZE, Ranges

Read = Callable[[int, int], bytes]  # takes an offset and a length


def sha1(*pieces: Buffer) -> str:
    digest = hashlib.sha1()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def read_ranges(read: Read, ranges: Ranges) -> list[bytes]:
    return [read(*span) for span in ranges.spans()]


def range_chunks(read: Read, ranges: Ranges) -> Iterator[bytes]:
    """Joins short runs, which cost more to pass on one by one than to hash or to write."""
    pieces: list[bytes] = []
    size = 0
    for offset, length in ranges.spans(CHUNK_SIZE):
        if size + length > CHUNK_SIZE:
            yield b"".join(pieces)
            pieces, size = [], 0
        pieces.append(read(offset, length))
        size += length
    if pieces:
        yield b"".join(pieces)


def write_ranges(partition: BlockDevice, ranges: Ranges, pieces: Iterable[Buffer]) -> None:
    for offset, part in _laid_out(pieces, ranges):
        partition.write(offset, part)


def range_sha1(partition: BlockDevice, ranges: Ranges) -> str:
    check_reach(partition, ranges, "the range set")
    digest = hashlib.sha1()
    with read_ahead(range_chunks(partition.read, ranges)) as chunks:
        for chunk in chunks:
            digest.update(chunk)
    return digest.hexdigest()


def check_reach(partition: BlockDevice, ranges: Ranges, what: object) -> None:
    if ranges.reach > partition.size:
        offset = next(at for at, length in ranges.spans() if at + length > partition.size)
        raise (SeekError if offset > partition.size else PastTheEndError)(
            f"{what} reaches block {ranges.reach // BLOCK_SIZE - 1}, past the end of partition "
            f"{partition.name}: that has {partition.size} bytes ({format_size(partition.size)}), "
            f"and {ranges.reach} are needed"
        )


def load_source(
    command: Transfer, read: Read, read_stash: Callable[[Stash], bytes]
) -> Sequence[Buffer]:
    """Returns the source in pieces, which a hash or a move can take with no further copy."""
    from_disk = read_ranges(read, command.reads)
    if not command.stashes and command.positions is None:
        return from_disk
    parts = dict(_laid_out(from_disk, command.positions or Ranges()))
    for stash, positions in command.stashes:
        parts.update(_laid_out([read_stash(stash)], positions))
    return [parts[offset] for offset in sorted(parts)]


def _laid_out(pieces: Iterable[Buffer], ranges: Ranges) -> Iterator[tuple[int, memoryview]]:
    """Spreads the bytes of the pieces over the ranges, and yields each part with its offset."""
    remaining, rest = iter(pieces), memoryview(b"")
    for offset, length in ranges.spans():
        while length:
            rest = rest or memoryview(next(remaining))
            part, rest = rest[:length], rest[length:]
            yield offset, part
            offset, length = offset + len(part), length - len(part)
