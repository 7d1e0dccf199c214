"""Reads the new partitions back while they are still being written, as far as they are final.

Only what a barrier has made lasting is read, and past any cache, just as it would be at the end.
"""

import threading
from array import array
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from updater.base.block_device import BlockDevice
from updater.base.sizes import MIB
from updater.engine.hashing import PartitionHash
from updater.package.payload.manifest import PartitionUpdate

_ALIGNMENT = 2 * MIB  # the cache keeps a large page that later writes have dirtied in part


class ReadBehind:
    """It must be left before the targets are closed. `hashes` are then for the final check."""

    def __init__(self, partitions: Iterable[PartitionUpdate], block_size: int) -> None:
        self._final_sizes = {
            each.partition_name: _final_sizes(each, block_size) for each in partitions
        }
        self.hashes = {name: PartitionHash() for name in self._final_sizes}
        self._reader = ThreadPoolExecutor(1)
        self._ended = threading.Event()

    def follow(self, name: str, target: BlockDevice, done: int) -> None:
        """The partition's first `done` operations have been written and synced."""
        if name in self.hashes:
            # If a read fails, the final check repeats it and reports that.
            self._reader.submit(
                self._read, self.hashes[name], target, self._final_sizes[name][done]
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._reader.shutdown(cancel_futures=True)

    def _read(self, digest: PartitionHash, target: BlockDevice, final_size: int) -> None:
        end = final_size - final_size % _ALIGNMENT
        if end > digest.size:
            target.drop_cached(digest.size, end - digest.size)
            digest.extend(target, end, self._ended)


def _final_sizes(partition: PartitionUpdate, block_size: int) -> "array[int]":
    """Says, for each count of operations done, how many leading bytes are never written again."""
    computed = partition.hash_tree_extent, partition.fec_extent
    starts = (extent.start_block * block_size for extent in computed if extent.num_blocks)
    lowest = min([partition.new_partition_info.size, *starts])
    sizes = array("Q", [lowest])
    for operation in reversed(partition.operations):
        for extent in operation.dst_extents:
            lowest = min(lowest, extent.start_block * block_size)
        sizes.append(lowest)
    sizes.reverse()
    return sizes
