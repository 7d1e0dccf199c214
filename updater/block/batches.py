"""Groups commands so that a barrier is needed only between groups.

No command of a batch reads a block that an earlier one of it writes. So all of them read the
partition as it was when the batch began: they can be computed side by side, and the batch can be
run again from its start if the blocks that it both reads and overwrites were saved first.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from updater.base.sizes import MIB
from updater.block.commands import Command, ComputeHashTree, Stash
from updater.block.ranges import BlockSet, Ranges


class BatchLimits(NamedTuple):
    """Holds the limits of a batch, in bytes. A single command may pass them."""

    saved: int
    stashed: int
    written: int


ROOMY = BatchLimits(saved=64 * MIB, stashed=8 * MIB, written=128 * MIB)
# The last has one command to a batch, and needs no more of /cache than a phone does.
FROM_ROOMY_TO_TIGHT = (ROOMY, BatchLimits(4 * MIB, 2 * MIB, 32 * MIB), BatchLimits(0, 0, 0))


@dataclass
class Batch:
    commands: list[Command] = field(default_factory=list)
    endangered: BlockSet = field(default_factory=BlockSet)  # read, and then overwritten

    @property
    def first_line(self) -> int:
        return self.commands[0].line

    @property
    def stashes(self) -> list[Stash]:
        return [command for command in self.commands if isinstance(command, Stash)]

    @property
    def lasting_stashes(self) -> list[Stash]:
        """Returns the stashes that a later batch needs."""
        return [stash for stash in self.stashes if stash.last_use > self.commands[-1].line]


def plan_batches(commands: Iterable[Command], limits: BatchLimits) -> Iterator[Batch]:
    batch, read, written, used = Batch(), BlockSet(), BlockSet(), (0, 0, 0)
    for command in commands:
        cost = _cost(command, read)
        used = (used[0] + cost.saved, used[1] + cost.stashed, used[2] + cost.written)
        too_large = any(amount > limit for amount, limit in zip(used, limits, strict=True))
        if batch.commands and (too_large or written.touches(command.reads)):
            yield batch
            batch, read, written = Batch(), BlockSet(), BlockSet()
            used = _cost(command, read)
        batch.commands.append(command)
        read.add(command.reads)
        written.add(command.writes)
        batch.endangered.add(read.inside(command.writes))
        if isinstance(command, ComputeHashTree):  # it reads late, so no write may follow it
            yield batch
            batch, read, written, used = Batch(), BlockSet(), BlockSet(), (0, 0, 0)
    if batch.commands:
        yield batch


def _cost(command: Command, read: BlockSet) -> BatchLimits:
    if isinstance(command, Stash):
        return BatchLimits(0, command.reads.size, 0)
    overlap = BlockSet(command.reads).inside(command.writes)
    saved = Ranges([*read.inside(command.writes), *overlap]).size
    return BatchLimits(saved, 0, command.writes.size)
