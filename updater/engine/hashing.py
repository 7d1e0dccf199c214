"""Reading partitions to compare them with the manifest: the old ones before, the new ones after."""

import hashlib
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from updater.device.block_device import BlockDevice
from updater.engine.operations import operations_of
from updater.engine.pipeline import core_count
from updater.engine.produce import check_source
from updater.engine.validation import source_size
from updater.package.payload.errors import ErrorCode, UpdateError
from updater.package.payload.manifest import Message

OnProgress = Callable[[int, int], None]  # the bytes done and their total; may raise to stop

_POLL_SECONDS = 0.05


def hash_partitions(
    prefixes: Sequence[tuple[BlockDevice, int]], on_progress: OnProgress
) -> list[bytes]:
    """The SHA-256 of so many bytes of each, on all cores."""
    done, abandoned = [0] * len(prefixes), threading.Event()

    def hash_one(index: int) -> bytes:
        partition, size = prefixes[index]
        digest = hashlib.sha256()
        for chunk in partition.chunks(0, size):
            if abandoned.is_set():
                break
            digest.update(chunk)
            done[index] += len(chunk)
        return digest.digest()

    with ThreadPoolExecutor(core_count()) as pool:
        largest_first = sorted(range(len(prefixes)), key=lambda index: -prefixes[index][1])
        futures = {index: pool.submit(hash_one, index) for index in largest_first}
        try:
            while wait(futures.values(), _POLL_SECONDS).not_done:
                on_progress(sum(done), sum(size for _, size in prefixes))
        finally:
            abandoned.set()
    return [futures[index].result() for index in range(len(prefixes))]


def check_old_partitions(
    partitions: Sequence[Message],
    sources: Mapping[str, BlockDevice],
    block_size: int,
    on_progress: OnProgress,
) -> None:
    """As on a phone, a difference is no fault where no operation reads it."""
    used = [(p, sources[p.partition_name]) for p in partitions if p.partition_name in sources]
    for partition, source in used:
        if source.size < (source_size(partition, block_size) or 0):
            raise _wrong_source(
                partition,
                f"it has {source.size} bytes, and should have {partition.old_partition_info.size}",
            )
    digests = hash_partitions([(s, p.old_partition_info.size) for p, s in used], on_progress)
    for (partition, source), digest in zip(used, digests, strict=True):
        if digest != partition.old_partition_info.hash:
            _check_operations(partition, source, block_size, digest)


def check_new_partition(partition: Message, digest: bytes) -> None:
    if digest != (wanted := partition.new_partition_info.hash):
        raise UpdateError(
            ErrorCode.kNewRootfsVerificationError,
            f"the new {partition.partition_name} fails verification: its SHA-256 is "
            f"{digest.hex()}, and should be {wanted.hex()}. Try again; if that fails too, the "
            "payload was built wrongly or the storage is failing",
        )


def _check_operations(
    partition: Message, source: BlockDevice, block_size: int, digest: bytes
) -> None:
    wanted = partition.old_partition_info.hash
    for operation in operations_of(partition, block_size):
        if operation.source_sha256:
            check_source(operation, source)
        elif operation.source and wanted:  # payloads of minor version 2 have only this hash
            raise _wrong_source(
                partition, f"its SHA-256 is {digest.hex()}, and should be {wanted.hex()}"
            )


def _wrong_source(partition: Message, problem: str) -> UpdateError:
    message = f"{partition.partition_name} has unexpected contents: {problem}"
    return UpdateError(ErrorCode.kDownloadStateInitializationError, message)
