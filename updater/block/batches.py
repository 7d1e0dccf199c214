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
    draft = _Draft(limits)
    for command in commands:
        if not draft.takes(command):
            yield draft.batch
            draft = _Draft(limits)
            draft.takes(command)
    if draft.batch.commands:
        yield draft.batch


class _Draft:
    """This fills one batch. It takes any first command, and is spent once it has refused one."""

    def __init__(self, limits: BatchLimits) -> None:
        self.batch = Batch()
        self._read, self._written = BlockSet(), BlockSet()
        self._may_save, self._may_stash, self._may_write = limits

    def takes(self, command: Command) -> bool:
        self._read.add(command.reads)
        endangered = Ranges(self._read.inside(command.writes))
        self._may_save -= endangered.size
        self._may_stash -= command.reads.size if isinstance(command, Stash) else 0
        self._may_write -= command.writes.size
        if self.batch.commands and (
            min(self._may_save, self._may_stash, self._may_write) < 0
            or self._written.touches(command.reads)
            or isinstance(self.batch.commands[-1], ComputeHashTree)  # it reads late
        ):
            return False
        self.batch.commands.append(command)
        self.batch.endangered.add(endangered)
        self._written.add(command.writes)
        return True
