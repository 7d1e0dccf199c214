"""One partition of a payload as an image, with no device. Only its own data is read."""

import hashlib

from updater.base.block_device import BlockDevice, Buffer
from updater.base.source import Progress, ReadableAt
from updater.engine.hashing import check_new_partition
from updater.engine.operations import InstallStep, operations_of
from updater.engine.pipeline import Pipeline
from updater.engine.stopping import Stop
from updater.engine.verity import Verity
from updater.package.payload.container import PayloadMetadata, read_data
from updater.package.payload.manifest import PartitionUpdate
from updater.package.remote import abort_reads, expect_reads


def write_image(
    payload: ReadableAt,
    metadata: PayloadMetadata,
    partition: PartitionUpdate,
    source: BlockDevice | None,
    target: BlockDevice,
    progress: Progress,
) -> None:
    """Fills `target` and checks every hash on the way. The partition must have been validated."""
    name, block_size = partition.partition_name, metadata.manifest.block_size
    verity, total = Verity.of(partition, block_size), len(partition.operations)
    hashed = _HashedTarget(target, partition.new_partition_info.size)
    share = 0.6 if verity.steps else 1.0

    def written(operations: list[InstallStep], _: None) -> None:
        progress(share * (operations[-1].number + 1) / total)

    feed = _PartitionFeed(payload, metadata, partition)
    pipeline = Pipeline(feed, {name: source} if source else {}, {name: hashed}, Stop())
    pipeline.run(operations_of(partition, block_size), written)
    steps = verity.steps
    for done in verity.write(hashed):
        progress(share + (1 - share) * done / steps)
    check_new_partition(partition, hashed.digest())


class _PartitionFeed:
    def __init__(
        self, payload: ReadableAt, metadata: PayloadMetadata, partition: PartitionUpdate
    ) -> None:
        self._payload = payload
        self._metadata = metadata
        self._runs = _runs_of_data(partition)

    def read(self, offset: int, length: int) -> bytes:
        if run := self._runs.pop(offset, None):
            expect_reads(self._payload, self._metadata.data_start + offset, run)
        return read_data(self._payload, self._metadata, offset, length)

    def mark(self) -> None:
        """An image is never resumed."""

    def abort(self) -> None:
        abort_reads(self._payload)


def _runs_of_data(partition: PartitionUpdate) -> dict[int, int]:
    """Returns the length of each unbroken run, by its offset. Android's tools make just one."""
    runs: dict[int, int] = {}
    start = end = -1
    for entry in partition.operations:
        if entry.data_length:
            start = start if entry.data_offset == end else entry.data_offset
            end = entry.data_offset + entry.data_length
            runs[start] = end - start
    return runs


class _HashedTarget(BlockDevice):
    """Hashes writes for as long as they come in order, as a full payload's do: no reading back."""

    def __init__(self, target: BlockDevice, hashed_size: int) -> None:
        super().__init__(target.name, target.size, writable=True)
        self._target = target
        self._end = hashed_size
        self._hash, self._position = hashlib.sha256(), 0

    def digest(self) -> bytes:
        self._catch_up(self._end)
        return self._hash.digest()

    def sync(self) -> None:
        self._target.sync()

    def close(self) -> None:
        """The target stays the caller's."""

    def _read(self, offset: int, length: int) -> bytes:
        return self._target.read(offset, length)

    def _write(self, offset: int, data: Buffer) -> None:
        self._target.write(offset, data)
        if self._continues(offset):
            part = memoryview(data)[: self._end - offset]
            self._hash.update(part)
            self._position += len(part)

    def _zero(self, offset: int, length: int) -> None:
        self._target.zero(offset, length)
        if self._continues(offset):
            self._catch_up(min(offset + length, self._end))

    def _continues(self, offset: int) -> bool:
        if offset < self._position:
            self._hash, self._position = hashlib.sha256(), 0
            return False
        return offset == self._position

    def _catch_up(self, end: int) -> None:
        for chunk in self._target.chunks(self._position, end - self._position):
            self._hash.update(chunk)
        self._position = end
