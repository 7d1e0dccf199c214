"""The second action: the payload streams into the target slot, with checkpoints on the way.

A checkpoint is a barrier on the partitions and then a commit of the prefs. They are spaced by
bytes, never by the clock, so a run can be replayed. Operations only read the running slot, which
makes repeating those after the last checkpoint harmless.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress

from updater.base.block_device import BlockDevice
from updater.base.sizes import KIB, MIB
from updater.base.source import ReadableAt
from updater.engine.attempt import EXPECTED_ERRORS, Attempt, failing_as
from updater.engine.checkpoint import StreamPosition
from updater.engine.hashing import PartitionHash
from updater.engine.labels import LabelledTarget, make_lasting
from updater.engine.operations import ERASURES, InstallStep, operations_of
from updater.engine.pipeline import Pipeline
from updater.engine.plan import InstallPlan, open_targets
from updater.engine.read_behind import ReadBehind
from updater.engine.status import Status
from updater.engine.stream import PayloadStream
from updater.engine.strictness import unsupported_xz_check
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers
from updater.package.payload.manifest import OperationType, PartitionUpdate
from updater.package.remote import is_remote

# An interruption costs at most a sixteenth of the download, within these bounds.
_CHECKPOINTS = 16
_LEAST_DATA, _MOST_DATA = 64 * KIB, 32 * MIB
_MOST_WRITTEN = 128 * MIB


def download(
    attempt: Attempt,
    plan: InstallPlan,
    sources: Mapping[str, BlockDevice],
    payload: ReadableAt,
    headers: Headers,
) -> Mapping[str, PartitionHash]:
    """`sources` must have been checked. Returns how much of each partition has been read back."""
    checkpoint = attempt.progress.checkpoint
    stream = PayloadStream(payload, plan.metadata, checkpoint.stream)
    feed = _XzWatch(stream, plan)
    with (
        open_targets(attempt, plan) as targets,
        failing_as(ErrorCode.kDownloadWriteError, f"write the update to slot {attempt.target}"),
        ReadBehind(_followed(plan, targets, payload), plan.block_size) as behind,
    ):
        checkpointer = _Checkpointer(attempt, plan, targets, behind)
        operations = _operations_from(plan, checkpoint.next_operation)
        try:
            Pipeline(feed, sources, targets, attempt.stop).run(operations, checkpointer.record)
        except PayloadError:  # not after an I/O error, when no barrier can be believed
            with suppress(*EXPECTED_ERRORS):
                if checkpointer.is_between_operations:
                    checkpointer.save()
            raise
        checkpointer.save()
    if feed.warning:
        attempt.warn(feed.warning)
    with attempt.stop.waking(stream.abort):
        stream.verify(headers, plan.keys)
    if plan.keys is not None:
        attempt.log("Payload signature verified")
    attempt.tell(Status.DOWNLOADING, 1)
    return behind.hashes


def _followed(
    plan: InstallPlan, targets: Mapping[str, BlockDevice], payload: ReadableAt
) -> list[PartitionUpdate]:
    """Chooses the partitions that are read back behind the writer.

    A COW is read as the next boot will read it, once it is finished. A download can take hours, and
    what was read back at its start would say little at its end.
    """
    if is_remote(payload):
        return []
    return [p for p in plan.partitions if not isinstance(targets[p.partition_name], LabelledTarget)]


class _XzWatch:
    """Passes the data on, and looks at how each xz stream begins."""

    def __init__(self, stream: PayloadStream, plan: InstallPlan) -> None:
        self._stream = stream
        self.mark, self.abort = stream.mark, stream.abort
        operations = (entry for partition in plan.partitions for entry in partition.operations)
        self._starts = sorted(
            entry.data_offset for entry in operations if entry.type == OperationType.REPLACE_XZ
        )
        self.warning: str | None = None

    def read(self, offset: int, length: int) -> bytes:
        data = self._stream.read(offset, length)
        first, last = (bisect_left(self._starts, at) for at in (offset, offset + length))
        for start in self._starts[first:last]:
            self.warning = self.warning or unsupported_xz_check(data[start - offset :])
        return data


class _Checkpointer:
    """Counts what has been written, shows it, and saves it when a checkpoint is due."""

    def __init__(
        self,
        attempt: Attempt,
        plan: InstallPlan,
        targets: Mapping[str, BlockDevice],
        behind: ReadBehind,
    ) -> None:
        self._behind = behind
        self._attempt = attempt
        self._targets = targets
        self._operations = sum(len(partition.operations) for partition in plan.partitions)
        self._data_size = plan.metadata.data_size
        self._interval = min(max(self._data_size // _CHECKPOINTS, _LEAST_DATA), _MOST_DATA)
        self._done = attempt.progress.checkpoint.next_operation
        self._position = attempt.progress.checkpoint.stream
        self._unsynced: dict[str, int] = {}  # with the number of operations done in each
        self._unsynced_size = 0
        self._recorded = self._appended()
        self._show()

    @property
    def is_between_operations(self) -> bool:
        """If not, a label would take in part of an operation that is to be repeated."""
        return self._recorded == self._appended()

    def record(self, operations: list[InstallStep], position: StreamPosition) -> None:
        self._done += len(operations)
        self._recorded = self._appended()
        # A stream whose hashes could not be restored lags until it next reads.
        self._position = max(self._position, position, key=lambda each: each.data_offset)
        for operation in operations:
            self._unsynced[operation.partition] = operation.number + 1
            self._unsynced_size += 0 if operation.type in ERASURES else operation.target_size
        fetched = self._position.data_offset - self._attempt.progress.checkpoint.stream.data_offset
        if fetched >= self._interval or self._unsynced_size >= _MOST_WRITTEN:
            self.save()
        self._show()

    def save(self) -> None:
        if not self._unsynced:
            return
        for name, done in self._unsynced.items():
            make_lasting(self._targets[name], done)
        self._attempt.progress.save_download(self._done, self._position)
        for name, done in self._unsynced.items():
            self._behind.follow(name, self._targets[name], done)
        self._unsynced, self._unsynced_size = {}, 0

    def _appended(self) -> int:
        return sum(t.received for t in self._targets.values() if isinstance(t, LabelledTarget))

    def _show(self) -> None:
        # Half by operations, since those with no data take time too.
        done = self._done / max(self._operations, 1)
        fetched = self._position.data_offset / self._data_size if self._data_size else done
        self._attempt.tell(Status.DOWNLOADING, done + fetched, 2)


def _operations_from(plan: InstallPlan, first: int) -> Iterator[InstallStep]:
    """No source is hashed again: it has been checked, and what is made of it is read back."""
    for partition in plan.partitions:
        for operation in operations_of(partition, plan.block_size, first):
            yield operation._replace(source_sha256=b"")
        first = max(first - len(partition.operations), 0)
