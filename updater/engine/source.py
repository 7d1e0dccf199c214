"""The old partitions that an incremental payload reads, checked before anything is written.

As on a phone, a difference is no fault where no operation reads it, and damage is mended from the
partition's own FEC. Mended blocks are kept in memory, since the running slot is never written.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from updater.base.block_device import BlockDevice, ReadOnlyDevice
from updater.base.sizes import KIB, round_up
from updater.engine.hashing import hash_partitions
from updater.engine.operations import Extents, operations_of
from updater.engine.produce import SourceMismatchError, check_source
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
        numbers = _blocks(offset, length)
        if not self.mended or self.mended.keys().isdisjoint(numbers):
            return self._read_stored(offset, length)
        return b"".join(map(self._block, numbers))[offset % _FEC_BLOCK :][:length]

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
    """`poll` may raise to stop."""
    used = [(p, sources[p.partition_name]) for p in partitions if p.partition_name in sources]
    digests = hash_partitions([(s, p.old_partition_info.size) for p, s in used], lambda *_: poll())
    for (partition, source), digest in zip(used, digests, strict=True):
        wanted = partition.old_partition_info.hash
        if digest == wanted:
            continue
        for operation in operations_of(partition, block_size):
            poll()
            if operation.source and wanted and not operation.source_sha256:  # minor version 2
                problem = f"its SHA-256 is {digest.hex()}, and should be {wanted.hex()}"
                raise _wrong_source(partition, problem)
            try:
                check_source(operation, source)
            except SourceMismatchError:
                source.mend(operation.source)
                check_source(operation, source)


def _blocks(offset: int, length: int) -> range:
    return range(offset // _FEC_BLOCK, round_up(offset + length, _FEC_BLOCK) // _FEC_BLOCK)


def _wrong_source(partition: PartitionUpdate, problem: str) -> PayloadError:
    message = f"{partition.partition_name} has unexpected contents: {problem}"
    return PayloadError(ErrorCode.kDownloadStateInitializationError, message)
