"""Holds the state of a device's snapshots, and makes every change of it but the merge.

Each change may be cut off and done again. Records are written before what they describe and removed
after it, and misc never claims less than the state does.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from updater.device.base import SUPER, Device
from updater.device.files import is_io_error
from updater.device.slots import other_slot, running_slot
from updater.device.snapshots import records as names
from updater.device.snapshots import tables
from updater.device.snapshots.folders import COW_FOLDER
from updater.device.snapshots.mapping import MappedSnapshot, Snapshot, cow_path, recorded_snapshot
from updater.device.snapshots.records import (
    MergeStatus,
    MiscMessage,
    NoRecordsError,
    Records,
    State,
    open_records,
    read_message,
    write_message,
)
from updater.device.snapshots.snapshot_pb2 import SnapshotRecord, UpdateRecord
from updater.engine.switch import switch_is_pending
from updater.errors import UpdaterError, describe
from updater.images.super.codec import encode_geometry, encode_metadata
from updater.images.super.metadata import SLOTS, Metadata
from updater.images.super.slots import read_slot, write_slot

_STATUS_OF_STATE = {
    State.UNVERIFIED: MergeStatus.SNAPSHOTTED,
    State.MERGING: MergeStatus.MERGING,
    State.MERGE_FAILED: MergeStatus.MERGING,
}
_STATE_OF_STATUS = {MergeStatus.SNAPSHOTTED: State.UNVERIFIED, MergeStatus.MERGING: State.MERGING}
_INDICATORS = names.BOOT_INDICATOR, names.ROLLBACK_INDICATOR, names.FORWARD_MERGE_INDICATOR


class SnapshotUpdate:
    """This is the update that /metadata knows of. With none, its state is NONE."""

    def __init__(self, device: Device, records: Records) -> None:
        self.device, self.records = device, records
        record = records.update()
        # An empty or absent file says NONE, but the snapshots' records always go before that.
        if record is None or (not record.state and records.snapshot_names()):
            record = _from_message(read_message(device))
        self._record = record
        booted = (records.read(names.BOOT_INDICATOR) or b"").decode("latin-1").strip("_\n")
        known = [slot for slot in (self._record.source_slot, booted) if slot in SLOTS]
        self.source = known[0] if known and self.state else running_slot(device)

    @property
    def state(self) -> State:
        return State(self._record.state)

    @property
    def target(self) -> str:
        return other_slot(self.source)

    @property
    def awaits_merge(self) -> bool:
        has_booted = self.state is State.UNVERIFIED and self.device.slot == self.target
        return has_booted or self.state.merge_has_begun

    @property
    def is_rolled_back(self) -> bool:
        is_unbooted = self.state is State.UNVERIFIED and self.device.slot == self.source
        return is_unbooted and not switch_is_pending(self.device)

    @property
    def is_laid_out(self) -> bool:
        """This is False as well once super has been flashed, which cancels the update."""
        return bool(self.state) and tables.has_updated(read_table(self.device, self.target))

    def snapshots(self) -> list[Snapshot]:
        """Lists the snapshots that are neither merged nor flashed over."""
        listed = sorted({*self.records.snapshot_names(), *self._record.snapshots})
        found = (recorded_snapshot(self.device, self.records, name) for name in listed)
        return [snapshot for snapshot in found if snapshot]

    def holds(self, table: Metadata, wanted: Sequence[SnapshotRecord]) -> bool:
        """Tells whether `create` has been done for just these, and the new slot is not running."""
        if not self.state or self.awaits_merge or table != read_table(self.device, self.target):
            return False
        by_name = {record.name: record for record in wanted}
        if by_name != {name: self.records.snapshot(name) for name in self.records.snapshot_names()}:
            return False
        sizes = cow_file_sizes(self.device) if any(r.cow_file_size for r in wanted) else {}
        return all(sizes.get(cow_path(r.name), 0) == r.cow_file_size for r in wanted)

    def create(self, table: Metadata, wanted: Sequence[SnapshotRecord]) -> None:
        """Reserves the space. The other slot must be unbootable."""
        self.discard()
        device, self.source = self.device, running_slot(self.device)
        self._record = UpdateRecord(
            using_snapuserd=True,
            userspace_snapshots=True,
            source_build_fingerprint=device.properties().get("ro.build.fingerprint", ""),
            format_version=names.FORMAT_VERSION,
            source_slot=self.source,
            snapshots=[record.name for record in wanted],
        )
        self.set_state(State.INITIATED)
        old = read_table(device, self.source)
        self.records.write(names.OLD_TABLE, encode_geometry(old.geometry) + encode_metadata(old))
        for record in wanted:
            self.records.write_snapshot(record)
        release(device, self.target)
        write_table(device, self.target, table)
        for record in wanted:
            if record.cow_file_size:
                _reserve(device, cow_path(record.name), record.cow_file_size)

    def allow_boot(self, powerwash: bool) -> None:
        """Precedes the switch to the new slot."""
        self.records.remove(names.ROLLBACK_INDICATOR, names.FORWARD_MERGE_INDICATOR)
        if powerwash:
            self.records.write(names.FORWARD_MERGE_INDICATOR, b"1")
        self.records.write(names.BOOT_INDICATOR, f"_{self.source}".encode())
        self.set_state(State.UNVERIFIED)

    def forbid_boot(self) -> None:
        """Follows a switch back. The snapshots stay."""
        if self.state is State.UNVERIFIED and not self.awaits_merge:
            self.set_state(State.INITIATED)
            self.records.remove(*_INDICATORS)

    def discard(self) -> None:
        """Undoes an update whose slot is unbootable, or tidies up after one."""
        if self.is_laid_out:
            give_up_slot(self.device, self.target)
        self.forget()

    def forget(self) -> None:
        """Removes the COWs' files and all records."""
        _remove_cow_files(self.device, self.records.snapshot_names())
        self.records.remove(names.SNAPSHOTS, names.OLD_TABLE)
        self._record = UpdateRecord(state=self.state)
        self.set_state(State.NONE)
        self.records.remove(*_INDICATORS)

    def set_state(self, state: State, merge_phase: int = 0) -> None:
        status = _STATUS_OF_STATE.get(state, MergeStatus.NONE)
        if status:
            write_message(self.device, MiscMessage(status, SLOTS.index(self.source)))
        self._record.state, self._record.merge_phase = state, merge_phase
        if (data := self._record.SerializeToString()) != (self.records.read(names.STATE) or b""):
            self.records.write(names.STATE, data)
        if not status:
            self.clear_message()

    def clear_message(self) -> None:
        if read_message(self.device).status:
            write_message(self.device, MiscMessage())


@contextmanager
def open_update(device: Device) -> Iterator[SnapshotUpdate]:
    """Raises NoRecordsError."""
    with open_records(device) as records:
        yield SnapshotUpdate(device, records)


def read_table(device: Device, slot: str) -> Metadata:
    with device.open_partition(SUPER) as super_partition:
        return read_slot(super_partition, slot)


def write_table(device: Device, slot: str, table: Metadata) -> None:
    with device.open_partition(SUPER, writable=True) as super_partition:
        write_slot(super_partition, slot, table)


def give_up_slot(device: Device, slot: str) -> None:
    release(device, slot)
    write_table(device, slot, tables.given_up(read_table(device, slot), slot))


def release(device: Device, slot: str) -> None:
    """Unmounts and unmaps a slot's logical partitions, whose extents are about to change."""
    logical = {n for n, p in device.partitions().items() if p.group and n.endswith(f"_{slot}")}
    device.unmount_partitions(logical)
    for name in sorted(logical):
        device.unmap_partition(name)


def cow_file_sizes(device: Device) -> dict[str, int]:
    with device.mounted(COW_FOLDER):
        if not device.files.is_directory(COW_FOLDER):
            return {}
        return {path: info.size for path, info in device.files.walk(COW_FOLDER)}


def boot_problem(device: Device, slot: str) -> str | None:
    """Says why a main system's first stage would find no whole build in the slot, if so."""
    try:
        if tables.is_given_up(read_table(device, slot), slot):
            return f"its logical partitions have gone to slot {other_slot(slot)}"
        with open_update(device) as update:
            if not update.is_laid_out:
                return None
            if slot == update.source:
                return (
                    "the merge has begun to overwrite it" if update.state.merge_has_begun else None
                )
            if update.state is State.INITIATED:
                return "its update is not finished, or awaits --switch_slot=true"
            for snapshot in update.snapshots():
                MappedSnapshot(device, snapshot).close()
    except NoRecordsError:
        pass
    except UpdaterError as error:
        return describe(error)
    return None


def note_boot(device: Device) -> None:
    """Leaves word that the old slot has booted again, as a main system's first stage does."""
    with suppress(NoRecordsError), open_update(device) as update:
        if update.state is State.UNVERIFIED and device.slot == update.source:
            update.records.write(names.ROLLBACK_INDICATOR, b"1")
        else:
            update.records.remove(names.ROLLBACK_INDICATOR)


def snapshot_status(device: Device) -> dict[str, Any]:
    """Returns what `recovery status` shows."""
    status: dict[str, Any] = {"state": "none", "source_slot": None, "target_slot": None}
    status |= {"rolled_back": False, "misc": None, "partitions": [], "problem": None}
    try:
        status["misc"] = read_message(device).status.name.lower()
        with open_update(device) as update:
            if update.state:
                status["state"] = update.state.name.lower()
                status |= {"source_slot": update.source, "target_slot": update.target}
                status["rolled_back"] = update.is_rolled_back
                records = map(update.records.snapshot, update.records.snapshot_names())
                status["partitions"] = [_described(record) for record in records if record]
    except UpdaterError as error:
        status["problem"] = describe(error)
    return status


def _described(record: SnapshotRecord) -> dict[str, Any]:
    return {
        "name": record.name,
        "state": {record.MERGING: "merging", record.MERGE_COMPLETED: "merged"}.get(
            record.state, "created"
        ),
        "compression": record.compression_algorithm,
        "cow_in_super": record.cow_partition_size,
        "cow_in_data": record.cow_file_size,
    }


def _from_message(message: MiscMessage) -> UpdateRecord:
    """Stands in for a damaged state file, so that a merge is never taken for no update."""
    state = _STATE_OF_STATUS.get(message.status)
    if state is None:
        return UpdateRecord(state=State.NONE)
    return UpdateRecord(state=state, source_slot=SLOTS[message.source_slot])


def _reserve(device: Device, path: str, size: int) -> None:
    with device.mounted(path):
        device.files.make_directories(COW_FOLDER, 0o700, lasting=True)
        with device.files.create(path, 0o600) as file:
            file.reserve(size)
            file.sync()
        device.files.sync_directory(COW_FOLDER)


def _remove_cow_files(device: Device, snapshots: Sequence[str]) -> None:
    if not snapshots:
        return
    with ExitStack() as stack:
        try:
            stack.enter_context(device.mounted(COW_FOLDER))
        except (OSError, UpdaterError) as error:
            if is_io_error(error):
                raise
            return  # recovery may be unable to mount /data
        if paths := list(filter(device.files.exists, map(cow_path, snapshots))):
            for path in paths:
                device.files.remove(path)
            device.files.sync_directory(COW_FOLDER)
