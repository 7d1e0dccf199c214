"""Measures the size of a partition's COW, for whoever builds a payload."""

from updater.base.block_device import BlockDevice, Buffer, ReadOnlyDevice
from updater.base.sizes import TIB
from updater.device.snapshots.mapping import Parts
from updater.engine.virtual_ab.cow_plan import plan_cow
from updater.engine.virtual_ab.target import SnapshotTarget
from updater.images.cow.format import SCRATCH_SIZE
from updater.images.cow.reader import Readable
from updater.package.payload.manifest import Manifest, PartitionUpdate


def measure_cow(
    manifest: Manifest, partition: PartitionUpdate, new: Readable, old: Readable | None = None
) -> tuple[int, int]:
    """Writes the COW to nowhere, and returns `estimate_cow_size` and `estimate_op_count_max`.

    The manifest has its block size and snapshot settings, and the partition all its operations.
    """
    source = _Padded(old)
    plan = plan_cow(manifest, partition, partition.old_partition_info.size)
    image, block_size = _Padded(new), manifest.block_size
    target = SnapshotTarget(plan, Parts(_Nowhere(), source, image))
    groups = [entry.dst_extents for entry in partition.operations]
    for extents in *groups, [partition.hash_tree_extent, partition.fec_extent]:
        for extent in extents:
            offset = extent.start_block * block_size
            target.write_chunks(image.chunks(offset, extent.num_blocks * block_size), offset)
    # Android always reserves the scratch area.
    scratch = SCRATCH_SIZE - plan.options.scratch_size
    return target.finish() + scratch, plan.max_operations


class _Padded(ReadOnlyDevice):
    def __init__(self, image: Readable | None) -> None:
        super().__init__("image", TIB)
        self._image = image

    def _read(self, offset: int, length: int) -> bytes:
        present = min(length, self._image.size - offset) if self._image else 0
        data = self._image.read(offset, present) if self._image and present > 0 else b""
        return data.ljust(length, b"\0")


class _Nowhere(BlockDevice):
    def __init__(self) -> None:
        super().__init__("estimate", TIB, writable=True)

    def sync(self) -> None:
        """Nothing is kept."""

    def close(self) -> None:
        """Nothing was opened."""

    def _read(self, offset: int, length: int) -> bytes:
        return bytes(length)

    def _write(self, offset: int, data: Buffer) -> None:
        """Nothing is kept."""
