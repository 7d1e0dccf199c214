"""Plans from the manifest what each block of a partition becomes in its COW, with no I/O.

The manifest's merge operations say which blocks may be copied or xored from the old partition,
and in what order. Any of them that would lose data in a merge is dropped. A manifest with none
gets an order for its SOURCE_COPY operations. Every other block is stored whole.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import chain

import numpy as np

from edify.text import printable
from updater.base.sizes import KIB, MIB, round_up
from updater.engine.operations import ERASURES
from updater.engine.verity import Verity
from updater.images.cow import format as cow_format
from updater.images.cow.format import Compression
from updater.images.cow.order import hazards, order_copies
from updater.images.cow.reader import Array
from updater.images.cow.writer import CowOptions
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import (
    CowMergeOperation,
    Extent,
    Manifest,
    OperationType,
    PartitionUpdate,
)

_BLOCK_SIZE = 4 * KIB
_SLACK = 2 * MIB  # that Android adds to an estimate


class Use(IntEnum):
    STORE = 0
    KEEP = 1  # it is in the base already
    COPY = 2
    XOR = 3


@dataclass(frozen=True)
class CowPlan:
    partition: PartitionUpdate
    options: CowOptions
    scale: int  # the COW's blocks in one of the payload's
    uses: Array  # by block
    sources: Array  # by block, in bytes
    sequence: Array
    max_operations: int
    size: int  # to reserve

    def writes_after(self, operations: int) -> Array:
        """Says how often each block is still to be written.

        Only the last time goes into the COW.
        """
        return _count_writes(self.partition, operations, len(self.uses), self.scale)


def cow_options(manifest: Manifest) -> CowOptions:
    """Follows the payload. One without compressed snapshots gets version 2, uncompressed."""
    asked, block_size = manifest.dynamic_partition_metadata, min(manifest.block_size, _BLOCK_SIZE)
    if not asked.vabc_enabled:
        return CowOptions(block_size=block_size)
    version, unit = asked.cow_version or 2, asked.compression_factor or block_size
    name, _, level = asked.vabc_compression_param.partition(",")
    compression = {each.name.lower(): each for each in Compression}.get(name or "none")
    if compression is None or not re.fullmatch(r"(-?[0-9]{1,9})?", level):
        raise _unsupported(f'the compression "{printable(asked.vabc_compression_param[:40])}"')
    if version not in cow_format.VERSIONS:
        raise _unsupported(f"COW version {version}")
    if version == 3 and (unit.bit_count() != 1 or not 1 <= unit // block_size <= 64):
        raise _unsupported(f"a compression factor of {unit}")
    chosen = int(level) if level else None
    return CowOptions(version, compression, chosen, block_size, unit if version == 3 else 0)


def plan_cow(manifest: Manifest, partition: PartitionUpdate, old_size: int) -> CowPlan:
    """`old_size` is that of the running slot's partition. The operations have been validated."""
    options = cow_options(manifest)
    size, scale = options.block_size, manifest.block_size // options.block_size
    count = round_up(partition.new_partition_info.size, manifest.block_size) // size
    old_size = old_size if partition.HasField("old_partition_info") else 0
    written = _count_writes(partition, 0, count, scale) > 0
    uses, sources = np.zeros(count, np.uint8), np.zeros(count, np.int64)
    for use, first, length, source in _hints(partition, options, scale):
        if first + length <= count and source + length * size <= old_size:
            uses[first : first + length] = use
            sources[first : first + length] = np.arange(source, source + length * size, size)
    uses[~written] = Use.STORE
    hinted = np.flatnonzero(uses >= Use.COPY)
    if partition.merge_operations:
        sequence = _as_listed(partition, uses, scale)
        sequence = sequence[~hazards(sequence, sources[sequence], size)]
    else:
        sequence = hinted[order_copies(hinted, sources[hinted], size)]
    uses[np.setdiff1d(hinted, sequence, assume_unique=True)] = Use.STORE
    options = options if len(sequence) else replace(options, scratch_size=0)
    plan = CowPlan(partition, options, scale, uses, sources, sequence, int(written.sum()), 0)
    dropped = len(hinted) - len(sequence) if partition.merge_operations else 0
    return replace(plan, size=round_up(_size(manifest, plan, dropped), _BLOCK_SIZE))


def _size(manifest: Manifest, plan: CowPlan, dropped: int) -> int:
    partition, options = plan.partition, plan.options
    if manifest.dynamic_partition_metadata.vabc_enabled and partition.estimate_cow_size:
        more = options.most_needed(dropped, dropped, 0, 0) - options.most_needed(0, 0, 0, 0)
        if options.version == 3:  # our table has room for an operation on every block
            spare = max(plan.max_operations - partition.estimate_op_count_max, 0)
            more += spare * cow_format.OPERATION_V3.size
        return partition.estimate_cow_size + _SLACK + more
    filled = _count_writes(partition, 0, len(plan.uses), plan.scale, erasures=False) > 0
    stored = int((filled & (plan.uses == Use.STORE)).sum() + (plan.uses == Use.XOR).sum())
    # A block that the old partition's FEC has mended cannot be taken from there.
    mended = min(int((plan.uses != Use.STORE).sum()), _SLACK // options.block_size)
    labels = len(partition.operations) + Verity.of(partition, manifest.block_size).steps
    return options.most_needed(plan.max_operations, stored + mended, len(plan.sequence), labels)


def _count_writes(
    partition: PartitionUpdate, first: int, count: int, scale: int, *, erasures: bool = True
) -> Array:
    writes = np.zeros(count, np.int32)
    entries = (e for e in partition.operations[first:] if erasures or e.type not in ERASURES)
    extents = (extent for entry in entries for extent in entry.dst_extents)
    for extent in chain(extents, [partition.hash_tree_extent, partition.fec_extent]):
        writes[extent.start_block * scale : (extent.start_block + extent.num_blocks) * scale] += 1
    return writes


def _hints(
    partition: PartitionUpdate, options: CowOptions, scale: int
) -> Iterator[tuple[Use, int, int, int]]:
    """Each is a use, a first block, a number of blocks, and the source's offset."""
    size = options.block_size
    for merge in partition.merge_operations:
        first, length = merge.dst_extent.start_block * scale, merge.dst_extent.num_blocks * scale
        source = merge.src_extent.start_block * scale * size
        if merge.type == CowMergeOperation.COW_COPY:
            yield Use.KEEP if source == first * size else Use.COPY, first, length, source
        elif merge.type == CowMergeOperation.COW_XOR and options.compression:
            yield Use.XOR, first, length, source + merge.src_offset
    for entry in partition.operations:
        if entry.type == OperationType.SOURCE_COPY:
            for old, new, length in paired(entry.src_extents, entry.dst_extents):
                if old == new or not partition.merge_operations:
                    use = Use.KEEP if old == new else Use.COPY
                    yield use, new * scale, length * scale, old * scale * size


def paired(sources: Iterable[Extent], targets: Iterable[Extent]) -> Iterator[tuple[int, int, int]]:
    """Yields a copy's runs that are unbroken on both sides, as (old block, new block, count)."""
    remaining = iter(sources)
    old = left = 0
    for target in targets:
        new, needed = target.start_block, target.num_blocks
        while needed:
            while not left:
                source = next(remaining)
                old, left = source.start_block, source.num_blocks
            count = min(left, needed)
            yield old, new, count
            old, new, left, needed = old + count, new + count, left - count, needed - count


def _as_listed(partition: PartitionUpdate, uses: Array, scale: int) -> Array:
    """Returns the blocks to copy or xor, in the merge operations' order, each once."""
    waiting, runs = uses >= Use.COPY, [np.zeros(0, np.int64)]
    for merge in partition.merge_operations:
        old, new = merge.src_extent, merge.dst_extent
        first = min(new.start_block * scale, len(uses))
        blocks = first + np.flatnonzero(waiting[first : first + new.num_blocks * scale])
        waiting[blocks] = False
        moves_up_over_itself = old.start_block < new.start_block < old.start_block + old.num_blocks
        runs.append(blocks[::-1] if moves_up_over_itself else blocks)
    return np.concatenate(runs)


def _unsupported(what: str) -> PayloadError:
    message = f"the payload asks for snapshots with {what}, which is not supported"
    return PayloadError(ErrorCode.kInstallDeviceOpenError, message)
