"""Makes an image from a transfer list, by running it on a copy of the source as a phone would."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO

from otatools.contents.image_files import ImageFile, SourceImage, ext4_size
from otatools.contents.partitions import WrittenPartition
from otatools.contents.rom_data import open_rom_data
from otatools.contents.script_outline import RangeCheck
from updater.base import host_io
from updater.base.source import BytesSource, FileSource, Progress, ReadableAt
from updater.block.advice import needs_source_build
from updater.block.batches import ROOMY, Batch, plan_batches
from updater.block.blocks import range_sha1
from updater.block.commands import Stash, TransferList
from updater.block.executor import Executor, check_fit
from updater.block.ranges import Ranges
from updater.block.survey import SourceMismatch, survey
from updater.block.update import counting
from updater.errors import PackageError, UpdaterError
from updater.package.archive import Archive
from updater.package.metadata import read_metadata

_COPY_SHARE = 0.3  # of the progress of an incremental


def write_block_image(
    archive: Archive,
    partition: WrittenPartition,
    output: ImageFile,
    source: SourceImage | None,
    progress: Progress,
) -> None:
    plan = partition.transfer_list
    assert plan is not None
    share = _COPY_SHARE if source else 0
    if source:
        output.copy(source.view, lambda done: progress(done * share))
    size = partition.logical_size or max(output.size, plan.target_reach)
    output.resize(max(size, output.size, partition.least_size))
    try:
        if not source or _is_source(partition, plan, output):
            _run(
                archive, partition, plan, output, lambda done: progress(share + done * (1 - share))
            )
    except (SourceMismatch, _WrongSource) as error:
        advice = needs_source_build(read_metadata(archive))
        raise UpdaterError(f"{source.path if source else output.name}: {error}. {advice}") from None
    if failure := _first_failure(output, (one for one in partition.checks if one.of_target)):
        raise PackageError(f"{partition.name} has unexpected contents after the update: {failure}")
    # A list need not mention the empty end of the file system.
    output.resize(partition.logical_size or max(size, ext4_size(output)))


class _WrongSource(UpdaterError):
    """The script's own checks refuse the source."""


def _is_source(partition: WrittenPartition, plan: TransferList, image: ImageFile) -> bool:
    """Returns False if the image is the target already. A list with hashes can tell by itself."""
    if plan.has_hashes and plan.is_incremental:
        return True
    failure = _first_failure(image, (one for one in partition.checks if not one.of_target))
    if failure is None:
        return True
    of_target = [check for check in partition.checks if check.of_target]
    if of_target and _first_failure(image, of_target) is None:
        return False
    raise _WrongSource(f"partition {partition.name} has unexpected contents: {failure}")


def _first_failure(image: ImageFile, checks: Iterable[RangeCheck]) -> str | None:
    for check in checks:
        ranges = Ranges.parse(check.ranges)
        if (found := range_sha1(image, ranges)) != check.sha1:
            return (
                f"the SHA-1 of {ranges.describe()} is {found}, "
                f"and line {check.line} of the script needs {check.sha1[:40]}"
            )
    return None


def _run(
    archive: Archive,
    partition: WrittenPartition,
    plan: TransferList,
    output: ImageFile,
    progress: Progress,
) -> None:
    write = partition.write
    with ExitStack() as stack:
        patches: ReadableAt = BytesSource(b"")
        if any(command.patch for command in plan.transfers):
            patches = stack.enter_context(_in_place(archive, write.patch_data, output))
        work = survey(plan, output)
        check_fit(work.pending, output, patches)
        new_data = stack.enter_context(open_rom_data(archive, write.new_data, plan.new_data_size))
        journal = _ScratchStashes(stack.enter_context(tempfile.TemporaryFile(dir=output.folder)))
        advance = counting(plan, progress)
        executor = Executor(output, new_data, patches, journal, work.confirmed, advance)
        for batch in plan_batches(work.pending, ROOMY):
            executor.run(batch)


@contextmanager
def _in_place(archive: Archive, name: str, output: ImageFile) -> Iterator[ReadableAt]:
    """Yields an entry, unpacked to a scratch file if it was zipped again and deflated."""
    if archive.entry(name).is_stored:
        yield archive.window(name)
        return
    with tempfile.TemporaryFile(dir=output.folder) as scratch:
        scratch.writelines(archive.chunks(name))
        scratch.flush()
        yield FileSource(scratch.fileno())


class _ScratchStashes:
    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor = file.fileno()
        self._offsets: dict[Stash, int] = {}
        self._end = 0

    def read_stash(self, stash: Stash) -> bytes:
        return host_io.read_at(self._descriptor, self._offsets[stash], stash.reads.size)

    def begin(self, batch: Batch, stashes: Mapping[Stash, bytes]) -> None:
        for stash in [one for one in self._offsets if one.last_use < batch.first_line]:
            host_io.punch_hole(self._descriptor, self._offsets.pop(stash), stash.reads.size)
        for stash, data in stashes.items():
            host_io.write_at(self._descriptor, self._end, data)
            self._offsets[stash] = self._end
            self._end += len(data)
