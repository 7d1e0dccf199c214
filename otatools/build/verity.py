"""Leaves a partition's hash tree and FEC out of a payload, for the device to compute."""

from collections.abc import Iterable

from otatools.build.engine_version import PARTIAL, VERITY, EngineVersion
from otatools.build.image import Image
from otatools.build.job import Job
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.package.payload.manifest import Extent, PartitionUpdate
from updater.patch.hash_tree import HashTree
from updater.patch.verity_metadata import find_verity


def leave_out_verity(
    job: Job, partition: PartitionUpdate, engine: EngineVersion, is_compressed: bool
) -> Ranges:
    """Describes in `partition` what the device will compute, and returns those blocks.

    Both are computed here first. What the image holds otherwise is sent like any other data.
    """
    image = job.target.image(partition.partition_name)
    # Android 11 was given compressed snapshots later, and cannot compute into them.
    is_able = engine.minor >= (PARTIAL if is_compressed else VERITY)
    if not is_able or job.request.disable_verity_computation or image.size < 2 * BLOCK_SIZE:
        return Ranges()
    verity = find_verity(image.data.read, image.size)
    if verity is None:
        return Ranges()
    tree, offset, fec = verity.tree, verity.tree_offset, verity.fec
    if not _has_tree(job, image, tree, offset):
        return _sent_whole(job, image, "hash tree", Ranges())
    _place(partition.hash_tree_data_extent, 0, tree.data_size)
    runs = [_place(partition.hash_tree_extent, offset, tree.size)]
    partition.hash_tree_algorithm, partition.hash_tree_salt = tree.algorithm, tree.salt
    if fec is None or job.request.disable_fec_computation:
        return Ranges(runs)
    parity = fec.pieces(image.data.read)
    if fec.data_size < offset + tree.size or not _holds(
        job, image, fec.data_size, fec.size, parity
    ):
        return _sent_whole(job, image, "FEC", Ranges(runs))
    _place(partition.fec_data_extent, 0, fec.data_size)
    partition.fec_roots = fec.roots
    return Ranges([*runs, _place(partition.fec_extent, fec.data_size, fec.size)])


def _has_tree(job: Job, image: Image, tree: HashTree, offset: int) -> bool:
    if offset % BLOCK_SIZE or not tree.data_size <= offset <= image.size - tree.size:
        return False
    # Each level is hashed from the image's own level below, which has been compared by then.
    pieces = tree.pieces(image.data.read, lambda at, size: image.data.read(offset + at, size))
    return _holds(job, image, offset, tree.size, pieces)


def _holds(
    job: Job, image: Image, start: int, size: int, pieces: Iterable[tuple[int, bytes]]
) -> bool:
    done = 0
    with job.stage("Checking verity data") as progress:
        for offset, piece in pieces:
            if image.data.read(start + offset, len(piece)) != piece:
                return False
            done += len(piece)
            progress(done / size)
    return True


def _sent_whole(job: Job, image: Image, what: str, left_out: Ranges) -> Ranges:
    job.warnings.append(
        f"the {what} of {image.name} is not what a device would compute, so it is sent as it is. "
        "Was the image changed after it was signed?"
    )
    return left_out


def _place(extent: Extent, offset: int, size: int) -> tuple[int, int]:
    extent.start_block, extent.num_blocks = offset // BLOCK_SIZE, size // BLOCK_SIZE
    return extent.start_block, extent.start_block + extent.num_blocks
