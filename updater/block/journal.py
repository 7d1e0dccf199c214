"""What an incremental update keeps on /cache so that it can be finished after a power cut.

    block-NAME.checkpoint    the list's digest, the line its batch starts at, the blocks saved
    block-NAME/undo-LINE     starts with the blocks that this batch reads and then overwrites
    block-NAME/stash-LINE    a stash that outlives the batch that made it

The checkpoint is replaced only when the partition and every file it relies on are synced, and a
file is removed only when the checkpoint no longer relies on it. A list with no hashes never
resumes: another package may have the very same one, so nothing could show that it has run.
"""

import json
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from urllib.parse import quote

from edify.text import to_bytes
from updater.base.block_device import CHUNK_SIZE, BlockDevice
from updater.base.sizes import round_up
from updater.block.batches import Batch
from updater.block.blocks import range_chunks
from updater.block.commands import Stash, TransferList
from updater.block.failures import syncing
from updater.block.ranges import BLOCK_SIZE, BlockSet, Ranges
from updater.block.survey import Evidence, Start
from updater.device.files import FileSystem
from updater.errors import DeviceError, PackageError

FOLDER = "/cache/recovery"
FINISHED = 2**31  # the line of a checkpoint after the last command

_FORMAT = 1
_CHECKPOINT_SPACE = 2 * BLOCK_SIZE  # the file and its replacement
_SPACE_PER_RUN = 44  # two numbers, in both
_PREFIX = f"{FOLDER}/block-"


@dataclass(frozen=True)
class Checkpoint:
    line: int
    saved: Ranges = field(default_factory=Ranges)


def space_taken(files: FileSystem, prefixes: tuple[str, ...] = (_PREFIX,)) -> int:
    """Counts the bytes of all journals, or of the files whose paths start with a prefix."""
    found = files.walk(FOLDER) if files.is_directory(FOLDER) else ()
    sizes = (info.size for path, info in found if path.startswith(prefixes))
    return sum(round_up(size, BLOCK_SIZE) for size in sizes)


def drop_saved_blocks(files: FileSystem, partition: BlockDevice) -> None:
    """Frees what an unfinished incremental has left, once a full update has made it useless."""
    if files.exists(_folder_of(partition)):
        files.remove_tree(_folder_of(partition))


def _folder_of(partition: BlockDevice) -> str:
    return _PREFIX + quote(to_bytes(partition.name), safe="")


def peak_space(batches: Iterable[Batch], kept: Iterable[Stash]) -> int:
    """Returns the most bytes on /cache at one time, starting with the `kept` stashes."""
    peak, live = _CHECKPOINT_SPACE, list(kept)
    for batch in batches:
        live = [stash for stash in live if stash.last_use >= batch.first_line]
        live += batch.lasting_stashes
        saved = Ranges(batch.endangered)
        peak = max(peak, sum(stash.reads.size for stash in live) + saved.size + _overhead(saved))
    return peak


def _overhead(saved: Ranges) -> int:
    return _CHECKPOINT_SPACE + round_up(len(saved.runs) * _SPACE_PER_RUN, 2 * BLOCK_SIZE)


class Journal:
    def __init__(self, files: FileSystem, partition: BlockDevice, plan: TransferList) -> None:
        self._files = files
        self._partition = partition
        self._digest = plan.digest
        self._can_resume = plan.has_hashes
        self._evidence = Evidence(plan, partition)
        self._folder = _folder_of(partition)
        self._checkpoint_path = f"{self._folder}.checkpoint"
        self._needed_until: dict[str, int] = {}  # by path, the last line that needs the file
        self._last_undo: str | None = None
        self._seal = ""

    def checkpoint(self) -> Checkpoint | None:
        """Returns this list's checkpoint, if the partition and the files bear it out."""
        checkpoint, seal = self._read_checkpoint()
        if not checkpoint or not self._can_resume:
            return None
        is_sound = self._has_undo(checkpoint) and self._evidence.supports(checkpoint.line, seal)
        return checkpoint if is_sound else None

    def start_at(self, checkpoint: Checkpoint) -> Start:
        """Returns the partition as it would be after `roll_back`, which is not called."""
        saved, runs = BlockSet(checkpoint.saved), checkpoint.saved.runs
        places = list(accumulate((end - start for start, end in runs), initial=0))

        def read_part(start: int, end: int, is_saved: bool) -> bytes:
            length = (end - start) * BLOCK_SIZE
            if not is_saved:
                return self._partition.read(start * BLOCK_SIZE, length)
            index = bisect_right(runs, start, key=lambda run: run[0]) - 1
            offset = (places[index] + start - runs[index][0]) * BLOCK_SIZE
            return self._read(self._undo_path(checkpoint.line), offset, length)

        def read(offset: int, length: int) -> bytes:
            run = offset // BLOCK_SIZE, (offset + length) // BLOCK_SIZE
            return b"".join([read_part(*part) for part in saved.cut([run])])

        return Start(checkpoint.line, read, self.read_stash)

    def read_stash(self, stash: Stash) -> bytes:
        return self._read(self._stash_path(stash), 0, stash.reads.size)

    def room(self) -> int:
        """Returns the space on /cache, counting as free what this partition's files take."""
        own = space_taken(self._files, (f"{self._folder}/", self._checkpoint_path))
        return self._files.free_space("/cache") + own

    def roll_back(self, checkpoint: Checkpoint, kept: Iterable[Stash]) -> None:
        """Undoes the batch that was cut short, and drops all but the `kept` stashes."""
        self._files.make_directories(self._folder, 0o700, lasting=True)
        # A killed run may have left unsynced the checkpoint that is about to be relied on.
        with syncing():
            self._files.sync_directory(FOLDER)
        position, undo = 0, self._undo_path(checkpoint.line)
        for offset, length in checkpoint.saved.spans(CHUNK_SIZE):
            data = self._read(undo, position, length)
            self._partition.write(offset, data)
            position += length
        self._needed_until = {self._stash_path(stash): stash.last_use for stash in kept}
        if checkpoint.saved:
            self._needed_until[undo] = -1
        # The others go first, since the next checkpoint may need their space.
        for name in self._files.names(self._folder):
            if (path := f"{self._folder}/{name}") not in self._needed_until:
                self._files.remove_tree(path)
        if checkpoint.line != FINISHED:
            self._commit(checkpoint.line)

    def begin(self, batch: Batch, stashes: Mapping[Stash, bytes]) -> None:
        line, saved = batch.first_line, Ranges(batch.endangered)
        self._commit(line)
        needed = sum(map(len, stashes.values())) + _overhead(saved)
        # Writing over the last undo file takes half the time of freeing it and filling a new one.
        if self._last_undo and saved and needed <= self._files.free_space(self._folder):
            self._files.rename(self._last_undo, self._undo_path(line))
        elif self._last_undo:
            self._files.remove(self._last_undo)
        self._last_undo = self._undo_path(line) if saved else None
        for stash, data in stashes.items():
            self._needed_until[self._stash_path(stash)] = stash.last_use
            self._files.write(self._stash_path(stash), [data], 0o600)
        if saved:
            self._save(saved, self._undo_path(line))
        if saved or stashes:
            with syncing():
                self._files.sync_volume(self._folder)
        if saved:
            self._write_checkpoint(line, saved)

    def finish(self, start: Checkpoint) -> None:
        """An update that had finished before needs no room, which a later patch may have taken."""
        if start.line == FINISHED:
            with syncing():
                self._partition.sync()
        else:
            self._commit(FINISHED)
        self._files.remove_tree(self._folder)

    def _read_checkpoint(self) -> tuple[Checkpoint | None, str]:
        try:
            match json.loads(self._files.read_if_present(self._checkpoint_path) or b"0"):
                case [version, self._digest, int(line), str(saved), str(seal)] if (
                    version == _FORMAT
                ):
                    blocks = Ranges(BlockSet(Ranges.parse(saved))) if saved else Ranges()
                    return Checkpoint(line, blocks), seal
        except (ValueError, RecursionError, PackageError):
            pass
        return None, ""

    def _has_undo(self, checkpoint: Checkpoint) -> bool:
        path, saved = self._undo_path(checkpoint.line), checkpoint.saved
        if saved.reach > self._partition.size:
            return False
        return not saved or (self._files.exists(path) and self._files.info(path).size >= saved.size)

    def _commit(self, line: int) -> None:
        """Makes all before this line last, and removes the stashes that are then of no use."""
        with syncing():
            self._partition.sync()
        self._seal = self._evidence.seal(line) if self._can_resume else ""
        self._write_checkpoint(line, Ranges())
        for path, last_line in list(self._needed_until.items()):
            if last_line < line:
                del self._needed_until[path]
                if self._files.exists(path):
                    self._files.remove_tree(path)

    def _write_checkpoint(self, line: int, saved: Ranges) -> None:
        record = [_FORMAT, self._digest, line, str(saved) if saved else "", self._seal]
        self._files.replace(self._checkpoint_path, json.dumps(record).encode(), 0o600)

    def _save(self, blocks: Ranges, path: str) -> None:
        with self._files.create(path, 0o600, append=True) as writer:
            position = 0
            for chunk in range_chunks(self._partition.read, blocks):
                writer.write_at(position, chunk)
                position += len(chunk)

    def _read(self, path: str, offset: int, length: int) -> bytes:
        data = b""
        if self._files.exists(path):
            with self._files.open(path) as stream:
                stream.seek(offset)
                data = stream.read(length)
        if len(data) != length:
            raise DeviceError(f"{path}, which the update needs, is missing or cut short")
        return data

    def _undo_path(self, line: int) -> str:
        return f"{self._folder}/undo-{line}"

    def _stash_path(self, stash: Stash) -> str:
        return f"{self._folder}/stash-{stash.line}"
