"""Lists a partition's merge operations: what a snapshot may take from the old one, in order.

A merge works in place, so none may read a block that an earlier one has written. Blocks for which
no order allows that are left out, and the device stores them whole.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from otatools.build.image import numbers_in
from otatools.build.matching import Pair
from otatools.build.ordering import order_transfers
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.engine.virtual_ab.cow_plan import paired
from updater.package.payload.manifest import (
    CowMergeOperation,
    Extent,
    OperationType,
    PartitionUpdate,
)
from updater.patch.bsdiff_matches import Match


class Derived(NamedTuple):
    """Holds a run of new blocks that is a copy of old bytes, or much like them."""

    block: int
    blocks: int
    source: int  # in bytes
    is_xor: bool = False

    def read(self) -> tuple[int, int]:
        first, offset = divmod(self.source, BLOCK_SIZE)
        return first, first + self.blocks + bool(offset)

    def part(self, skipped: int, blocks: int) -> "Derived":
        return Derived(
            self.block + skipped, blocks, self.source + skipped * BLOCK_SIZE, self.is_xor
        )


def xor_runs(pair: Pair, matches: Sequence[Match]) -> list[Derived]:
    """Finds the blocks that lie within one match. No run leaves its extent, as Android requires."""
    targets, sources = list(numbers_in(pair.target)), list(numbers_in(pair.source))
    extent_starts = {start for start, _ in pair.target}
    runs: list[Derived] = []
    for match in matches:
        for index in range(-(-match.target // BLOCK_SIZE), match.target_end // BLOCK_SIZE):
            at, offset = divmod(match.source + index * BLOCK_SIZE - match.target, BLOCK_SIZE)
            if offset and sources[at + 1] != sources[at] + 1:
                continue
            one = Derived(targets[index], 1, sources[at] * BLOCK_SIZE + offset, True)
            if runs and one.block not in extent_starts and runs[-1].part(runs[-1].blocks, 1) == one:
                runs[-1] = runs[-1]._replace(blocks=runs[-1].blocks + 1)
            else:
                runs.append(one)
    return runs


def add_merge_operations(partition: PartitionUpdate, xors: Sequence[Derived]) -> None:
    copies = [
        Derived(new, count, old * BLOCK_SIZE)
        for operation in partition.operations
        if operation.type == OperationType.SOURCE_COPY
        for old, new, count in paired(operation.src_extents, operation.dst_extents)
    ]
    moving = [*(run for run in copies if run.source != run.block * BLOCK_SIZE), *xors]
    runs = {Pair(Ranges([(r.block, r.block + r.blocks)]), Ranges([r.read()])): r for r in moving}
    size = max(partition.old_partition_info.size, partition.new_partition_info.size)
    written, ordered = bytearray(size // BLOCK_SIZE), []
    for pair in order_transfers(list(runs)):
        parts = list(_intact(runs[pair], written))
        # A run that moves up over itself goes from its end.
        for part in parts[::-1] if runs[pair].source < runs[pair].block * BLOCK_SIZE else parts:
            written[part.block : part.block + part.blocks] = b"\1" * part.blocks
            ordered.append(part)
    # Android 12 stores a block that stays in place unless it is listed.
    for run in *ordered, *(run for run in copies if run.source == run.block * BLOCK_SIZE):
        first, end = run.read()
        partition.merge_operations.add(
            type=CowMergeOperation.COW_XOR if run.is_xor else CowMergeOperation.COW_COPY,
            src_extent=Extent(start_block=first, num_blocks=end - first),
            dst_extent=Extent(start_block=run.block, num_blocks=run.blocks),
            src_offset=run.source % BLOCK_SIZE or None,
        )


def _intact(run: Derived, written: bytearray) -> Iterator[Derived]:
    """Yields the parts whose source is not yet overwritten. No copy among them overlaps itself."""
    first, end = run.read()
    width, done = end - first - run.blocks + 1, 0
    longest = run.blocks if run.is_xor else abs(first - run.block)
    flags = (any(written[at : at + width]) for at in range(first, first + run.blocks))
    for is_lost, group in groupby(flags):
        count = len(list(group))
        for start in () if is_lost else range(0, count, longest):
            yield run.part(done + start, min(longest, count - start))
        done += count
