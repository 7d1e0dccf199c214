"""Reading partitions to compare them with the manifest: the old ones before, the new ones after."""

import hashlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from updater.base.block_device import BlockDevice
from updater.base.cores import core_count
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import PartitionUpdate

OnProgress = Callable[[int, int], None]  # the bytes done and their total; may raise to stop

_POLL_SECONDS = 0.05


def hash_partitions(
    prefixes: Sequence[tuple[BlockDevice, int]], on_progress: OnProgress
) -> list[bytes]:
    """Computes the SHA-256 of so many bytes of each partition, on all cores."""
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


def check_new_partition(partition: PartitionUpdate, digest: bytes) -> None:
    if digest != (wanted := partition.new_partition_info.hash):
        raise PayloadError(
            ErrorCode.kNewRootfsVerificationError,
            f"the new {partition.partition_name} fails verification: its SHA-256 is "
            f"{digest.hex()}, and should be {wanted.hex()}. Try again; if that fails too, the "
            "payload was built wrongly or the storage is failing",
        )
