"""Applies a transfer list to a partition of a device, so that a power cut cannot spoil it.

The order is: find where to start, check everything that can be checked, undo the batch that was
cut short, then run batches, with a checkpoint before each.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from updater.base.block_device import BlockDevice
from updater.base.source import Progress, ReadableAt
from updater.block.batches import FROM_ROOMY_TO_TIGHT, ROOMY, Batch, plan_batches
from updater.block.cache_room import CacheRoom
from updater.block.commands import Command, TransferList
from updater.block.executor import Executor, check_fit
from updater.block.failures import syncing
from updater.block.journal import (
    FINISHED,
    FOLDER,
    Checkpoint,
    Journal,
    drop_saved_blocks,
    peak_space,
)
from updater.block.new_data import NewData
from updater.block.survey import SourceMismatch, Work, survey
from updater.device.base import Device


@dataclass(frozen=True)
class UpdateReport:
    bytes_written: int
    bytes_stashed: int = 0
    start_line: int = 0  # FINISHED if an earlier run had done it all


def verify(device: Device, partition: BlockDevice, plan: TransferList) -> None:
    """Raises SourceMismatch unless `update` would find what it needs. Writes nothing."""
    if plan.is_incremental:
        with device.mounted(FOLDER):
            _find_start(plan, partition, Journal(device.files, partition, plan))


def update(
    device: Device,
    partition: BlockDevice,
    plan: TransferList,
    new_data: NewData,
    patches: ReadableAt,
    cache: CacheRoom,
    progress: Progress,
) -> UpdateReport:
    advance = counting(plan, progress)
    if not plan.is_incremental:  # it can always start again, so it needs nothing of /cache
        check_fit(plan.commands, partition, patches)
        executor = Executor(partition, new_data, patches, None, (), advance)
        for batch in plan_batches(plan.commands, ROOMY):
            executor.run(batch)
            with syncing():  # after each, so that the disk works while brotli does
                partition.sync()
        if plan.is_gapless:
            with suppress(OSError):  # it only frees space
                drop_saved_blocks(device.files, partition)
        return UpdateReport(_bytes_written(plan.commands))
    with device.mounted(FOLDER):
        journal = Journal(device.files, partition, plan)
        checkpoint, work = _find_start(plan, partition, journal)
        check_fit(work.pending, partition, patches)
        room = journal.room()
        batches, needed = _batches_for(plan, work, room)
        if checkpoint.line != FINISHED:
            cache.require(needed, room, f"not enough space for stash of {partition.name} on /cache")
        journal.roll_back(checkpoint, work.kept_stashes)
        executor = Executor(partition, new_data, patches, journal, work.confirmed, advance)
        executor.repeat(work.finished, work.pending)
        for batch in batches:
            executor.run(batch)
        journal.finish(checkpoint)
    stashed = sum(stash.reads.size for batch in batches for stash in batch.stashes)
    return UpdateReport(_bytes_written(work.pending), stashed, checkpoint.line)


def counting(plan: TransferList, progress: Progress) -> Callable[[int], None]:
    """Turns bytes written into the fraction done, reported in steps of a thousandth or more."""
    total = plan.new_data_size + sum(command.writes.size for command in plan.transfers)
    done = reported = 0

    def advance(size: int) -> None:
        nonlocal done, reported
        done += size
        if (done - reported) * 1000 >= total or done == total:
            reported = done
            progress(done / total)

    return advance


def _find_start(
    plan: TransferList, partition: BlockDevice, journal: Journal
) -> tuple[Checkpoint, Work]:
    if checkpoint := journal.checkpoint():
        with suppress(SourceMismatch):
            return checkpoint, survey(plan, partition, journal.start_at(checkpoint))
    return Checkpoint(0), survey(plan, partition)


def _batches_for(plan: TransferList, work: Work, room: int) -> tuple[list[Batch], int]:
    """Returns the largest batches that fit, or else the smallest, and the space that they need."""
    for limits in FROM_ROOMY_TO_TIGHT:
        batches = list(plan_batches(work.pending, limits))
        if not plan.has_hashes:  # it cannot be resumed, so there is no use in saving blocks
            batches = [Batch(batch.commands) for batch in batches]
        needed = peak_space(batches, work.kept_stashes)
        if needed <= room:
            break
    return batches, needed


def _bytes_written(commands: list[Command]) -> int:
    return sum(command.writes.size for command in commands if command.verb != "erase")
