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


class PartitionHash:
    """Holds the SHA-256 of the first `size` bytes of a partition."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self.size = 0

    def extend(self, partition: BlockDevice, size: int, abandoned: threading.Event) -> None:
        for chunk in partition.chunks(self.size, size - self.size):
            if abandoned.is_set():
                return
            self._hash.update(chunk)
            self.size += len(chunk)

    def digest(self) -> bytes:
        return self._hash.digest()


def hash_partitions(
    prefixes: Sequence[tuple[BlockDevice, int, PartitionHash]], on_progress: OnProgress
) -> list[bytes]:
    """Extends each hash to so many bytes of its partition, on all cores."""
    abandoned, hashes = threading.Event(), [digest for _, _, digest in prefixes]
    with ThreadPoolExecutor(core_count()) as pool:
        most_left_first = sorted(prefixes, key=lambda prefix: prefix[2].size - prefix[1])
        futures = [
            pool.submit(digest.extend, partition, size, abandoned)
            for partition, size, digest in most_left_first
        ]
        try:
            while wait(futures, _POLL_SECONDS).not_done:
                on_progress(sum(each.size for each in hashes), sum(size for _, size, _ in prefixes))
        finally:
            abandoned.set()
    for future in futures:
        future.result()
    return [each.digest() for each in hashes]


def check_new_partition(partition: PartitionUpdate, digest: bytes) -> None:
    if digest != (wanted := partition.new_partition_info.hash):
        raise PayloadError(
            ErrorCode.kNewRootfsVerificationError,
            f"the new {partition.partition_name} fails verification: its SHA-256 is "
            f"{digest.hex()}, and should be {wanted.hex()}. Try again; if that fails too, the "
            "payload was built wrongly or the storage is failing",
        )
