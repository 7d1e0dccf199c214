"""Carries out batches of commands: threads apply the patches, and the caller's thread writes."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from updater.base.activity import under_way
from updater.base.block_device import BlockDevice, Buffer
from updater.base.host_io import is_zeros
from updater.base.source import ReadableAt, read_exactly
from updater.base.threads import work_ahead
from updater.block.batches import Batch
from updater.block.blocks import check_reach, load_source, read_ranges, sha1, write_ranges
from updater.block.commands import Command, ComputeHashTree, Fill, Stash, Transfer
from updater.block.new_data import NewData
from updater.block.ranges import BLOCK_SIZE, BlockSet, Ranges
from updater.block.survey import SourceMismatch
from updater.block.verity import compute_hash_tree
from updater.errors import PackageError, PatchError
from updater.patch.bsdiff import apply_bsdiff
from updater.patch.deflate import require_classic_zlib
from updater.patch.imgdiff import apply_imgdiff


class BatchJournal(Protocol):
    """Holds what must outlive a batch."""

    def read_stash(self, stash: Stash) -> bytes: ...

    def begin(self, batch: Batch, stashes: Mapping[Stash, bytes]) -> None:
        """All earlier batches are written, and nothing of this one."""


def check_fit(commands: Iterable[Command], partition: BlockDevice, patches: ReadableAt) -> None:
    """Refuses what would otherwise fail halfway."""
    for command in commands:
        check_reach(partition, command.writes, command)
        check_reach(partition, command.reads, command)
        if isinstance(command, Transfer) and command.patch and sum(command.patch) > patches.size:
            raise PackageError(
                f"{command} has its patch at bytes {command.patch[0]} to {sum(command.patch)} "
                f"of the patch data, which ends after {patches.size}"
            )
        if command.verb == "imgdiff":
            require_classic_zlib()


class Executor:
    def __init__(
        self,
        partition: BlockDevice,
        new_data: NewData,
        patches: ReadableAt,
        journal: BatchJournal | None,  # a full update needs none
        confirmed: Collection[Transfer],
        advance: Callable[[int], None],
    ) -> None:
        """`confirmed` have sources known to be right. `advance` is told of bytes written."""
        self._partition = partition
        self._new_data = new_data
        self._patches = patches
        self._journal = journal
        self._confirmed = confirmed
        self._advance = advance
        self._stashes: dict[Stash, bytes] = {}

    def repeat(self, finished: Sequence[Command], pending: Sequence[Command]) -> None:
        """Writes again what no hash vouches for, except where a later command has written."""
        overwritten = BlockSet([(self._partition.size // BLOCK_SIZE, 1 << 62)])
        repeats: list[tuple[Command, BlockSet]] = []
        for command in reversed(finished):
            if not isinstance(command, ComputeHashTree) or not (
                overwritten.touches(command.reads) or _may_have_changed(command.reads, pending)
            ):
                repeats.append((command, BlockSet(overwritten.inside(command.writes))))
            overwritten.add(command.writes)
        for command, lost in reversed(repeats):
            if isinstance(command, Fill):
                for start, end, is_lost in lost.cut(command.writes):
                    if not is_lost:
                        self._fill(command.verb, Ranges([(start, end)]))
                    elif command.verb == "new":
                        self._new_data.skip((end - start) * BLOCK_SIZE)
            elif isinstance(command, ComputeHashTree) and not lost.touches(command.writes):
                compute_hash_tree(self._partition, command)
            elif isinstance(command, Transfer):
                self._advance(command.writes.size)

    def run(self, batch: Batch) -> None:
        read = self._partition.read
        self._stashes = {one: b"".join(read_ranges(read, one.reads)) for one in batch.stashes}
        patches = [one for one in batch.commands if isinstance(one, Transfer) and one.patch]
        with work_ahead(self._target_of, patches, _memory_for) as patched:
            if self._journal:
                lasting = {one: self._stashes[one] for one in batch.lasting_stashes}
                with under_way(lambda: f"the checkpoint before {batch.commands[0]}"):
                    self._journal.begin(batch, lasting)
            for command in batch.commands:
                with under_way(command.__str__):
                    self._carry_out(command, patched)
        self._stashes = {}

    def _carry_out(self, command: Command, patched: Iterator[Sequence[Buffer]]) -> None:
        if isinstance(command, Transfer):
            target = next(patched) if command.patch else self._target_of(command)
            write_ranges(self._partition, command.writes, target)
            self._advance(command.writes.size)
        elif isinstance(command, Fill):
            self._fill(command.verb, command.writes)
        elif isinstance(command, ComputeHashTree):
            compute_hash_tree(self._partition, command)

    def _fill(self, verb: str, ranges: Ranges) -> None:
        for offset, length in ranges.spans():
            if verb == "new":
                self._write_new(offset, length)
            elif verb == "zero":
                self._partition.zero(offset, length)
            else:
                self._partition.discard(offset, length)

    def _write_new(self, offset: int, length: int) -> None:
        for piece in self._new_data.take(length):
            if is_zeros(piece):
                self._partition.zero(offset, len(piece))
            else:
                self._partition.write(offset, piece)
            offset += len(piece)
            self._advance(len(piece))

    def _target_of(self, command: Transfer) -> Sequence[Buffer]:
        source = load_source(command, self._partition.read, self._read_stash)
        if command not in self._confirmed and command.source_hash:
            found = sha1(*source)
            if found != command.source_hash:
                raise SourceMismatch(self._partition.name, [(command, found)])
        if not command.patch:
            return source
        try:
            patch = read_exactly(self._patches, *command.patch)
            return [_patched(command, b"".join(source), patch)]
        except PatchError as error:
            raise PatchError(
                f"Failed to apply the patch for {command.writes.describe()} of "
                f"{self._partition.name}, {command}: {error}"
            ) from None

    def _read_stash(self, stash: Stash) -> bytes:
        assert self._journal
        return self._stashes.get(stash) or self._journal.read_stash(stash)


def _may_have_changed(blocks: Ranges, pending: Iterable[Command]) -> bool:
    """A batch that was cut short is undone only where it read."""
    return BlockSet(blocks).touches(run for command in pending for run in command.writes)


def _memory_for(command: Transfer) -> int:
    """The source is dropped once the target is made, so only those being worked on have both."""
    return max(command.source_size, command.writes.size)


def _patched(command: Transfer, source: bytes, patch: bytes) -> bytes:
    size = command.writes.size
    target = (apply_imgdiff if command.verb == "imgdiff" else apply_bsdiff)(source, patch, size)
    if len(target) != size:
        raise PatchError(f"it makes {len(target)} bytes, and the blocks hold {size}")
    if command.target_hash and (found := sha1(target)) != command.target_hash:
        raise PatchError(f"its result has the SHA-1 {found}, not {command.target_hash}")
    return target
