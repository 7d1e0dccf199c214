"""Merges an update's snapshots into super, and decides what becomes of them before a wipe."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress

from updater.base.activity import under_way
from updater.base.source import Progress
from updater.device.base import Device
from updater.device.slots import other_slot, read_boot_control, write_boot_control
from updater.device.snapshots import tables
from updater.device.snapshots.mapping import MappedSnapshot, Snapshot, open_parts
from updater.device.snapshots.records import FORWARD_MERGE_INDICATOR, State
from updater.engine.virtual_ab import lifecycle
from updater.engine.virtual_ab.lifecycle import SnapshotUpdate
from updater.errors import DeviceError, UpdaterError, describe
from updater.images.cow.format import CowError
from updater.images.super.metadata import SLOTS
from updater.package.payload.errors import PayloadError

_CHECKING_SHARE = 0.4
_SHRINKING, _OTHERS = 1, 2  # the phases


def merge_update(update: SnapshotUpdate, progress: Progress) -> None:
    """Begins or resumes the merge, and afterwards only the new slot is left."""
    device = update.device
    if update.state is not State.MERGE_COMPLETED:
        if not update.is_laid_out:
            update.forget()
            return
        # A partition may grow into extents that another's copies still read.
        snapshots = sorted(update.snapshots(), key=_phase)
        _release_logical(device)
        _in_turn(snapshots, _check, update, lambda done: progress(_CHECKING_SHARE * done))
        _leave_only(device, update.target)
        try:
            rest = 1 - _CHECKING_SHARE
            _in_turn(snapshots, _merge, update, lambda done: progress(1 - rest + rest * done))
        except (OSError, UpdaterError) as error:
            if not isinstance(error, PayloadError):
                with suppress(OSError, UpdaterError):
                    update.set_state(State.MERGE_FAILED)
            raise
        update.set_state(State.MERGE_COMPLETED)
    lifecycle.give_up_slot(device, update.source)
    merged = tables.without_snapshots(lifecycle.read_table(device, update.target))
    lifecycle.write_table(device, update.target, merged)
    update.forget()
    progress(1.0)


def must_merge_before_wipe(update: SnapshotUpdate) -> bool:
    """An update that need not be merged is undone, since a wipe erases its snapshots."""
    if update.state is not State.UNVERIFIED:
        return update.state.merge_has_begun
    control = read_boot_control(update.device)
    is_asked = update.records.read(FORWARD_MERGE_INDICATOR) is not None
    return control.active == update.target and (is_asked or not control[update.source].bootable)


def undo_update(update: SnapshotUpdate) -> None:
    """Has the old slot boot, and discards the snapshots."""
    if update.is_laid_out:
        _leave_only(update.device, update.source)
    update.discard()


def abandon_update(update: SnapshotUpdate) -> None:
    """Undoes it but for its files, which a wipe erases. So a full /metadata stops no wipe."""
    if update.is_laid_out:
        _leave_only(update.device, update.source)
        lifecycle.give_up_slot(update.device, update.target)
    update.clear_message()


def can_go_back(update: SnapshotUpdate) -> bool:
    is_bootable = read_boot_control(update.device)[update.source].bootable
    return is_bootable and not update.state.merge_has_begun


def failure_advice(update: SnapshotUpdate) -> str:
    if not can_go_back(update):
        return (
            "Trying again goes on from where it stopped. Failing that, install a full package in "
            "recovery"
        )
    return (
        f"Nothing was merged, and slot {update.source} is whole: go back to it with "
        f"`recovery slot --set-active {update.source}` and a reboot"
    )


def _phase(snapshot: Snapshot) -> int:
    record = snapshot.record
    return _SHRINKING if record.device_size < record.old_partition_size else _OTHERS


def _in_turn(
    snapshots: Sequence[Snapshot],
    work: Callable[[SnapshotUpdate, Snapshot, Progress], None],
    update: SnapshotUpdate,
    progress: Progress,
) -> None:
    before, total = 0, sum(snapshot.record.device_size for snapshot in snapshots) or 1

    def show(fraction: float) -> None:
        progress((before + fraction * snapshot.record.device_size) / total)

    for snapshot in snapshots:
        work(update, snapshot, show)
        before += snapshot.record.device_size


def _release_logical(device: Device) -> None:
    try:
        for slot in SLOTS:
            lifecycle.release(device, slot)
    except (OSError, UpdaterError) as error:
        raise DeviceError(
            f"{describe(error)}. A partition that is in use would not follow the merge; merge "
            "from recovery, or before it is mounted"
        ) from error


def _check(update: SnapshotUpdate, snapshot: Snapshot, progress: Progress) -> None:
    """Reads the whole partition through its snapshot, so that no damage reaches the base."""
    record, digest = snapshot.record, hashlib.sha256()
    with MappedSnapshot(update.device, snapshot) as partition:
        partition.cow.check()
        size, done = record.image_size or partition.size, 0
        for chunk in partition.chunks(0, size):
            digest.update(chunk)
            done += len(chunk)
            progress(done / size)
    if record.image_sha256 and digest.digest() != record.image_sha256:
        raise CowError(
            partition.cow.name,
            f"through it {record.name} has the SHA-256 {digest.hexdigest()}, and should have "
            f"{record.image_sha256.hex()}. Or else the old slot was changed since the update",
        )


def _merge(update: SnapshotUpdate, snapshot: Snapshot, progress: Progress) -> None:
    from updater.images.cow.merge import merge
    from updater.images.cow.reader import read_cow

    record = snapshot.record
    with under_way(lambda: f"merging {record.name}"):
        update.set_state(State.MERGING, _phase(snapshot))
        record.state = record.MERGING
        update.records.write_snapshot(record)
        with open_parts(update.device, snapshot, writable=True) as parts:
            cow = read_cow(parts.store, parts.store.name)
            for fraction in merge(cow, parts.store, parts.source, parts.base):
                progress(fraction)
        record.state = record.MERGE_COMPLETED
        update.records.write_snapshot(record)


def _leave_only(device: Device, slot: str) -> None:
    control = read_boot_control(device)
    control = control if control.active == slot else control.with_active(slot)
    write_boot_control(device, control.with_unbootable(other_slot(slot)))
