"""Writes one partition's NAME.transfer.list, NAME.new.dat.br and NAME.patch.dat.

Every block is written at most once, so after a power cut the updater can tell by a hash which
commands are done. `new` and `zero` read nothing, and come last. `erase` is never used: on real
flash it need not give zeros.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from otatools.build.brotli_stream import compress_blocks
from otatools.build.errors import BuildError
from otatools.build.image import Image, split
from otatools.build.job import Job
from otatools.build.matching import Matcher, Pair, TransferLimits
from otatools.build.ordering import order_transfers
from otatools.build.patches import worthwhile_patch
from otatools.build.scratch import Spool, Spooled
from otatools.build.stages import watched
from otatools.build.stashing import Schedule, schedule_within
from updater.block.ranges import BLOCK_SIZE, BlockSet, Ranges, Run
from updater.package.zip_writer import ZipWriter

_SDK_BROTLI = 27
_VERSION_BY_SDK = {24: 4, 23: 3, 22: 2}
_FIRST_VERSION_WITH_HASHES = 3
_COMMAND_BLOCKS = 1024  # the updater syncs after each command, and some flash fails a long sync
_ARCHIVE_BLOCKS = 8192
_SCAN_BLOCKS = 8192


@dataclass
class BlockUpdate:
    """Holds what the script must know of a partition's entries."""

    transfer_list: str
    new_data: str
    patch_data: str
    unchanged: Ranges = field(default_factory=Ranges)
    read: Ranges = field(default_factory=Ranges)
    blocks_written: int = 0
    most_stashes: int = 0
    most_stashed_blocks: int = 0


class TransferListWriter:
    def __init__(self, job: Job, writer: ZipWriter, name: str) -> None:
        self._job, self._writer, self._name = job, writer, name
        self._new = job.target.image(name)
        self._version = _version(job)
        new_data = f"{name}.new.dat{'.br' if job.sdk >= _SDK_BROTLI else ''}"
        self._update = BlockUpdate(f"{name}.transfer.list", new_data, f"{name}.patch.dat")
        self._patches: dict[Pair, tuple[str, Spooled]] = {}
        self._lines: list[str] = []

    def run(self) -> BlockUpdate:
        old, update = self._job.source_image(self._name), self._update
        zeros, covered = self._incremental(old) if old else self._full()
        fresh = Ranges(BlockSet(covered).outside(self._new.whole))
        self._lines += [f"new {ranges}" for ranges in split(fresh, _COMMAND_BLOCKS)]
        self._lines += [f"zero {ranges}" for ranges in split(zeros, _COMMAND_BLOCKS)]
        self._write_new_data(fresh)
        update.blocks_written = self._new.whole.blocks - update.unchanged.blocks
        header = [self._version, update.blocks_written]
        header += [update.most_stashes, update.most_stashed_blocks] * (self._version > 1)
        text = "".join(f"{line}\n" for line in (*header, *self._lines))
        self._writer.add(update.transfer_list, text.encode())
        return update

    def _full(self) -> tuple[Ranges, Ranges]:
        """Returns the blocks to zero, and all that need no new data."""
        pieces = list(split(self._new.whole, _SCAN_BLOCKS))
        zeros = _union(self._job.each(f"Reading {self._name}", self._new.zero_runs, pieces))
        self._writer.add(self._update.patch_data, b"", stored=True)
        return zeros, zeros

    def _incremental(self, old: Image) -> tuple[Ranges, Ranges]:
        job, update = self._job, self._update
        if self._version < _FIRST_VERSION_WITH_HASHES:
            raise BuildError(
                f"the updater of this build knows transfer lists up to version {self._version}, "
                "which cannot resume after a power cut. Build a full package, or use --type file"
            )
        room = job.usable_cache // BLOCK_SIZE
        piece, archive = max(min(room // 4, _COMMAND_BLOCKS), 1), min(room // 2, _ARCHIVE_BLOCKS)
        limits = TransferLimits(piece, archive, volatile=1)  # mounting ext4 changes its first block
        matching = Matcher(job, self._name, old, self._new, limits).run()
        spool = Spool(job.scratch)
        self._make_patches(old, matching.similar, spool)
        schedule = schedule_within(old, order_transfers([*matching.copies, *self._patches]), room)
        self._lines += self._commands(old, schedule)
        parts = (self._patches[pair][1] for pair in schedule.order if pair in self._patches)
        self._writer.add(update.patch_data, spool.chunks(parts), stored=True)
        update.unchanged = matching.unchanged
        update.read = _union(pair.source for pair in schedule.order)
        update.most_stashes, update.most_stashed_blocks = schedule.peak()
        covered = [matching.zeros, matching.unchanged, *(pair.target for pair in schedule.order)]
        return matching.zeros, _union(covered)

    def _make_patches(self, old: Image, pairs: list[Pair], spool: Spool) -> None:
        patches = self._job.each(
            f"Comparing {self._name}",
            lambda pair: worthwhile_patch(old.read(pair.source), self._new.read(pair.target)),
            pairs,
        )
        for pair, patch in zip(pairs, patches, strict=True):
            if patch:
                self._patches[pair] = patch.verb, spool.add(patch.data)

    def _commands(self, old: Image, schedule: Schedule) -> Iterator[str]:
        hashes = self._job.each(
            f"Ordering {self._name}",
            lambda pair: (old.sha1(pair.source), self._new.sha1(pair.target)),
            schedule.order,
        )
        offset = 0
        for index, (before, after) in enumerate(hashes):
            pair = schedule.order[index]
            yield from (f"stash {one.sha1} {one.blocks}" for one in schedule.made_before[index])
            transfer = f"{pair.target} {pair.source.blocks} {schedule.sources[index]}"
            if pair in self._patches:
                verb, patch = self._patches[pair]
                yield f"{verb} {offset} {patch.size} {before} {after} {transfer}"
                offset += patch.size
            else:
                yield f"move {after} {transfer}"
            yield from (f"free {one.sha1}" for one in schedule.freed_after[index])

    def _write_new_data(self, fresh: Ranges) -> None:
        name, label = self._update.new_data, f"Compressing {self._name}"
        if not name.endswith(".br"):
            chunks = watched(self._job.stage, label, self._new.chunks(fresh), fresh.size)
            self._writer.add(name, chunks)
            return
        with self._job.stage(label) as progress:
            self._writer.add(name, compress_blocks(self._new, fresh, progress), stored=True)


def _union(parts: Iterable[Iterable[Run]]) -> Ranges:
    return Ranges(BlockSet(sorted(chain.from_iterable(parts))))


def _version(job: Job) -> int:
    """Returns the newest version that the package's updater knows."""
    stated = job.updater_build and job.updater_build.info.get("blockimgdiff_versions")
    known = [int(word) for word in (stated or "").split(",") if word.strip() in set("1234")]
    return max(known or [v for sdk, v in _VERSION_BY_SDK.items() if job.sdk >= sdk], default=1)
