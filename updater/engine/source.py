"""The old partitions that an incremental payload reads, checked before anything is written.

As on a phone, a difference is no fault where no operation reads it, and damage is mended from the
partition's own FEC. Mended blocks are kept in memory, since the running slot is never written.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from updater.base.block_device import CHUNK_SIZE, BlockDevice, ReadOnlyDevice
from updater.base.sizes import KIB, round_up
from updater.base.threads import work_ahead
from updater.engine.hashing import PartitionHash, hash_partitions
from updater.engine.operations import SOURCE_READERS, Extents, InstallStep, operations_of
from updater.engine.produce import SourceMismatchError, check_source, checked_source
from updater.engine.validation import source_size
from updater.errors import PatchError
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import PartitionUpdate
from updater.patch.hash_tree import Read

MAX_MENDED_BLOCKS = 8192

_FEC_BLOCK = 4 * KIB


class OldPartition(ReadOnlyDevice):
    def __init__(self, name: str, read: Read, size: int) -> None:
        super().__init__(name, size)
        self._read_stored = read
        self.mended: dict[int, bytes] = {}

    def mend(self, extents: Extents) -> None:
        """Repairs as much as the FEC can, if there is one."""
        from updater.patch.fec_repair import repair

        numbers = (number for extent in extents for number in _blocks(*extent))
        with suppress(PatchError):
            for number, block in repair(self.read, self.size, numbers):
                if len(self.mended) == MAX_MENDED_BLOCKS:
                    return
                self.mended[number] = block

    def _read(self, offset: int, length: int) -> bytes:
        if not self.mended or self.mended.keys().isdisjoint(_blocks(offset, length)):
            return self._read_stored(offset, length)
        return b"".join(map(self._block, _blocks(offset, length)))[offset % _FEC_BLOCK :][:length]

    def _block(self, number: int) -> bytes:
        offset = number * _FEC_BLOCK
        length = min(_FEC_BLOCK, self.size - offset)
        return self.mended.get(number) or self._read_stored(offset, length)


def old_partition(partition: PartitionUpdate, stored: BlockDevice, block_size: int) -> OldPartition:
    """Returns the part of `stored` that the old image fills."""
    size = source_size(partition, block_size) or 0
    if stored.size < size:
        wanted = partition.old_partition_info.size
        raise _wrong_source(partition, f"it has {stored.size} bytes, and should have {wanted}")
    return OldPartition(stored.name, stored.read, size)


def check_old_partitions(
    partitions: Sequence[PartitionUpdate],
    sources: Mapping[str, OldPartition],
    block_size: int,
    poll: Callable[[], None],
) -> None:
    """Checks every operation's source. `poll` may raise to stop, and is called on any thread."""
    used = [(p, sources[p.partition_name]) for p in partitions if p.partition_name in sources]
    whole = [(p, source) for p, source in used if _needs_whole_hash(p)]
    prefixes = [(source, p.old_partition_info.size, PartitionHash()) for p, source in whole]
    digests = hash_partitions(prefixes, lambda *_: poll())
    for (partition, _), digest in zip(whole, digests, strict=True):
        if digest != (wanted := partition.old_partition_info.hash):
            problem = f"its SHA-256 is {digest.hex()}, and should be {wanted.hex()}"
            raise _wrong_source(partition, problem)
    for partition, source in used:
        _check_operations(partition, source, block_size, poll)


def _needs_whole_hash(partition: PartitionUpdate) -> bool:
    """In minor version 2, operations have no hash of their source."""
    readers = (each for each in partition.operations if each.type in SOURCE_READERS)
    is_unhashed = any(each.src_extents and not each.src_sha256_hash for each in readers)
    return is_unhashed and bool(partition.old_partition_info.hash)


def _check_operations(
    partition: PartitionUpdate, source: OldPartition, block_size: int, poll: Callable[[], None]
) -> None:
    """Unlike the hash of the whole partition, those of its operations can share the cores."""
    entries = partition.operations

    def memory_for(number: int) -> int:
        blocks = sum(extent.num_blocks for extent in entries[number].src_extents)
        return min(blocks * block_size, CHUNK_SIZE)

    def step(number: int) -> InstallStep:
        return next(operations_of(partition, block_size, number))

    def matches(number: int) -> bool:
        with suppress(SourceMismatchError):
            for _ in checked_source(step(number), source):
                poll()
            return True
        return False

    hashed = [
        number
        for number, each in enumerate(entries)
        if each.src_sha256_hash and each.type in SOURCE_READERS
    ]
    with work_ahead(matches, hashed, memory_for) as answers:
        for number, is_right in zip(hashed, answers, strict=True):
            if not (is_right or matches(number)):  # its blocks may have been mended meanwhile
                source.mend(step(number).source)
                check_source(step(number), source)


def _blocks(offset: int, length: int) -> range:
    return range(offset // _FEC_BLOCK, round_up(offset + length, _FEC_BLOCK) // _FEC_BLOCK)


def _wrong_source(partition: PartitionUpdate, problem: str) -> PayloadError:
    message = f"{partition.partition_name} has unexpected contents: {problem}"
    return PayloadError(ErrorCode.kDownloadStateInitializationError, message)
