"""The commands of a transfer list, in one form for every version.

Stash ids are resolved when the list is parsed, so a command refers to the very `stash` command
whose blocks it uses, and `free` has nothing left to say.
"""

from dataclasses import dataclass, field

from updater.block.ranges import BlockSet, Ranges

_NO_BLOCKS = Ranges()


@dataclass(slots=True, eq=False)
class Command:
    line: int
    verb: str
    reads: Ranges = _NO_BLOCKS
    writes: Ranges = _NO_BLOCKS

    def __str__(self) -> str:
        return f"transfer list line {self.line} ({self.verb})"


class Fill(Command):
    """This is `new`, `zero` or `erase`, which need nothing from the partition."""

    __slots__ = ()


@dataclass(slots=True, eq=False)
class Stash(Command):
    last_use: int = 0  # the line of the last command that takes these blocks


@dataclass(slots=True, eq=False)
class Transfer(Command):
    """This is `move`, `bsdiff` or `imgdiff`, whose source comes from disk and from stashes."""

    source_size: int = 0
    positions: Ranges | None = None  # of `reads` in the buffer, unless they are all of it
    stashes: list[tuple[Stash, Ranges]] = field(default_factory=list)  # each with its positions
    source_hash: str | None = None  # from version 3 on
    target_hash: str | None = None
    patch: tuple[int, int] | None = None  # offset and length in patch.dat

    @property
    def origin(self) -> Ranges:
        """Says where all of the source lay before the update."""
        stashed = (run for stash, _ in self.stashes for run in stash.reads)
        return Ranges(BlockSet([*self.reads, *stashed]))


@dataclass(slots=True, eq=False)
class ComputeHashTree(Command):
    algorithm: str = ""
    salt: bytes = b""
    root_hash: str = ""


@dataclass(frozen=True)
class TransferList:
    version: int
    declared_blocks: int
    commands: list[Command]
    digest: str  # tells one list from another

    @property
    def transfers(self) -> list[Transfer]:
        return [command for command in self.commands if isinstance(command, Transfer)]

    @property
    def is_incremental(self) -> bool:
        return any(isinstance(command, Transfer) for command in self.commands)

    @property
    def is_gapless(self) -> bool:
        """Tells whether it writes every block from the first to the last one that it writes."""
        written = BlockSet(run for command in self.commands for run in command.writes)
        return [start for start, _ in written] == [0]

    @property
    def has_hashes(self) -> bool:
        return self.version >= 3

    @property
    def new_data_size(self) -> int:
        return sum(command.writes.size for command in self.commands if command.verb == "new")

    @property
    def target_reach(self) -> int:
        return max((command.writes.reach for command in self.commands), default=0)

    @property
    def source_reach(self) -> int:
        readers = (command for command in self.commands if isinstance(command, Transfer | Stash))
        return max((command.reads.reach for command in readers), default=0)
