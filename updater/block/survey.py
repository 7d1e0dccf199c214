"""Finds out, without writing, whether a transfer list can be finished on a partition.

Each transfer that is still to run must find its source, or else its target already in place.
A checkpoint is only a claim that the commands before some line have run: it counts if their targets
are there, and the rest can be finished from what was saved with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from updater.base.block_device import BlockDevice
from updater.base.threads import work_ahead
from updater.block.blocks import Read, load_source, range_sha1, read_ranges, sha1
from updater.block.commands import Command, Stash, Transfer, TransferList
from updater.block.ranges import BlockSet, Ranges, Run
from updater.errors import DeviceError


class SourceMismatch(DeviceError):
    def __init__(self, partition: str, failures: Sequence[tuple[Transfer, str | None]]) -> None:
        """Each failure has the SHA-1 that was found, or None if the blocks are not there."""
        command, found = failures[0]
        state = f"have the SHA-1 {found}" if found else "lie past its end"
        others = Ranges(BlockSet(run for other, _ in failures[1:] for run in other.origin))
        more = f"; {len(failures) - 1} more commands fail, in {others.describe()}" if others else ""
        super().__init__(
            f"partition {partition} has unexpected contents in {command.origin.describe()}: they "
            f"{state}, and {command} needs {command.source_hash}{more}"
        )


@dataclass(frozen=True)
class Start:
    """Says where to start, and how to read the partition and the stashes as they were there."""

    line: int
    read: Read
    read_stash: Callable[[Stash], bytes]


@dataclass
class Work:
    finished: list[Command]  # those before the start
    pending: list[Command]
    confirmed: set[Transfer] = field(default_factory=set)  # their sources were hashed

    @property
    def kept_stashes(self) -> list[Stash]:
        """Returns the stashes that are made before the start and needed after it."""
        first = self.pending[0].line if self.pending else None
        stashes = (command for command in self.finished if isinstance(command, Stash))
        return [stash for stash in stashes if first and stash.last_use >= first]


class Evidence:
    """Shows whether the transfers before some line have run on this very partition.

    Each has a hash of its target. For what is left of those that a later command partly
    overwrites, a checkpoint holds a hash of its own: the seal.
    """

    def __init__(self, plan: TransferList, partition: BlockDevice) -> None:
        self._partition = partition
        self._hashed: list[Transfer] = []
        self._remnants: list[tuple[int, Run]] = []
        overwritten = BlockSet()
        for command in reversed(plan.commands):
            if isinstance(command, Transfer):
                if command.target_hash and not overwritten.touches(command.writes):
                    self._hashed.append(command)
                else:
                    runs = overwritten.outside(command.writes)
                    self._remnants += [(command.line, run) for run in runs]
            overwritten.add(command.writes)

    def seal(self, line: int) -> str:
        blocks = Ranges(BlockSet(run for written_at, run in self._remnants if written_at < line))
        fits = blocks and blocks.reach <= self._partition.size
        return range_sha1(self._partition, blocks) if fits else str(blocks.blocks)

    def supports(self, line: int, seal: str) -> bool:
        due = [command for command in self._hashed if command.line < line]
        check = partial(_has_target, partition=self._partition)
        with work_ahead(check, due, lambda command: command.writes.size) as answers:
            return all(answers) and self.seal(line) == seal


def survey(plan: TransferList, partition: BlockDevice, start: Start | None = None) -> Work:
    """Raises SourceMismatch. A list with no hashes is taken on trust."""
    line = start.line if start else 0
    work = Work(
        [command for command in plan.commands if command.line < line],
        [command for command in plan.commands if command.line >= line],
    )
    if not plan.has_hashes:
        return work
    checkable, rewritten = _sort_out(work.pending)
    done, failures = set(), []
    with work_ahead(
        lambda command: _source_hash(command, partition, start),
        checkable,
        lambda command: command.source_size,
    ) as hashes:
        for command, found in zip(checkable, hashes, strict=True):
            if found == command.source_hash:
                work.confirmed.add(command)
            elif command not in rewritten and _has_target(command, partition):
                done.add(command)
            else:
                failures.append((command, found))
    if failures:
        raise SourceMismatch(partition.name, failures)
    work.pending = _without(work.pending, done)
    return work


def _sort_out(pending: Sequence[Command]) -> tuple[list[Transfer], set[Transfer]]:
    """Finds the transfers whose source exists, and those whose target an earlier one spoils.

    Android's tools never read or write a block that they have written, but the format allows it.
    """
    written = BlockSet()
    unborn: set[Stash] = set()
    checkable, rewritten = [], set()
    for command in pending:
        reads_output = written.touches(command.reads)
        if isinstance(command, Stash) and reads_output:
            unborn.add(command)
        elif isinstance(command, Transfer):
            if not reads_output and unborn.isdisjoint(stash for stash, _ in command.stashes):
                checkable.append(command)
            if written.touches(command.writes):
                rewritten.add(command)
        written.add(command.writes)
    return checkable, rewritten


def _source_hash(command: Transfer, partition: BlockDevice, start: Start | None) -> str | None:
    read = start.read if start else partition.read

    def read_stash(stash: Stash) -> bytes:
        if start and stash.line < start.line:
            return start.read_stash(stash)
        return b"".join(read_ranges(read, stash.reads))

    try:
        return sha1(*load_source(command, read, read_stash))
    except DeviceError:  # past the end of a partition that has shrunk, or a stash that is gone
        return None


def _has_target(command: Transfer, partition: BlockDevice) -> bool:
    if command.writes.reach > partition.size:  # it has yet to grow
        return False
    return sha1(*read_ranges(partition.read, command.writes)) == command.target_hash


def _without(commands: list[Command], done: set[Transfer]) -> list[Command]:
    """Leaves out the transfers that are done, and the stashes that only they use."""
    left = [command for command in commands if command not in done]
    used = {stash for one in left if isinstance(one, Transfer) for stash, _ in one.stashes}
    return [command for command in left if not isinstance(command, Stash) or command in used]
