"""The engine's actions take these extra steps on a Virtual A/B device."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from updater.base.block_device import BlockDevice
from updater.device.files import is_io_error
from updater.device.slots import read_boot_control
from updater.device.snapshots.mapping import open_parts
from updater.device.snapshots.records import MiscMessage, NoRecordsError, State, write_message
from updater.engine.attempt import Attempt, failing_as
from updater.engine.status import Status
from updater.engine.switch import claim_target
from updater.engine.virtual_ab import NO_WAY_BACK, lifecycle
from updater.engine.virtual_ab.lifecycle import SnapshotUpdate, open_update
from updater.engine.virtual_ab.merging import failure_advice, merge_update, undo_update
from updater.errors import UpdaterError, describe
from updater.images.cow.format import CowError
from updater.package.payload.errors import ErrorCode, PayloadError

if TYPE_CHECKING:
    from updater.engine.virtual_ab.cow_plan import CowPlan
    from updater.engine.virtual_ab.room import Room


def awaits_merge(attempt: Attempt) -> bool:
    with suppress(NoRecordsError), open_update(attempt.device) as update:
        return update.awaits_merge
    return False


def merge_before_update(attempt: Attempt, may_give_up: bool) -> None:
    """With `may_give_up`, snapshots that cannot be merged are dropped with both slots' builds."""
    with open_update(attempt.device) as update:
        try:
            _merge(attempt, update)
        except PayloadError as error:
            cause = error.__cause__
            if not may_give_up or not isinstance(cause, UpdaterError) or is_io_error(cause):
                raise
            attempt.announce(f"{error}. {NO_WAY_BACK}: this package replaces both slots")
            lifecycle.give_up_slot(attempt.device, attempt.source)
            lifecycle.give_up_slot(attempt.device, attempt.target)
            update.forget()


def clean_up(attempt: Attempt) -> None:
    """Merges the last update if it has proved itself, or discards it if it was rolled back."""
    with (
        failing_as(ErrorCode.kError, "clean up the last update"),
        open_update(attempt.device) as update,
    ):
        if update.is_rolled_back:
            attempt.log(f"Slot {update.target} was rolled back; discarding its snapshots")
            undo_update(update)
            attempt.progress.forget()
        elif update.state is State.NONE:
            update.forget()  # what a power cut has left of its records
        elif update.state is not State.INITIATED:
            _require_successful_boot(attempt, update)
            _merge(attempt, update)


def is_prepared(attempt: Attempt, room: "Room") -> bool:
    if room.overwrites_because:
        return False
    with open_update(attempt.device) as update:
        return update.holds(room.table, room.records)


def prepare(attempt: Attempt, room: "Room | None") -> None:
    """Clears away an earlier update, and lays out this one unless it is for plain A/B."""
    device = attempt.device
    if room and not room.overwrites_because:
        with open_update(device) as update:
            update.create(room.table, room.records)
        return
    try:
        with open_update(device) as update:
            update.discard()
    except NoRecordsError:
        write_message(device, MiscMessage())  # the bootloader may still be told of a merge
    if room:
        lifecycle.give_up_slot(device, attempt.source)
        lifecycle.release(device, attempt.target)
        lifecycle.write_table(device, attempt.target, room.table)


def announce_overwrite(attempt: Attempt, room: "Room") -> None:
    if room.overwrites_because:
        attempt.announce(
            f"{room.overwrites_because}. The update takes the space of slot {attempt.source}. "
            f"{NO_WAY_BACK}: no system can boot until this install has finished"
        )


@contextmanager
def open_snapshots(
    attempt: Attempt, cows: Mapping[str, "CowPlan"], labels: Mapping[str, int]
) -> Iterator[dict[str, BlockDevice]]:
    """Opens each snapshot for writing, from its label."""
    from updater.engine.virtual_ab.target import SnapshotTarget

    targets: dict[str, BlockDevice] = {}
    with ExitStack() as stack:
        with failing_as(ErrorCode.kDownloadWriteError, "open the snapshots"):
            with open_update(attempt.device) as update:
                snapshots = {snapshot.name: snapshot for snapshot in update.snapshots()}
            for name, plan in cows.items():
                snapshot = snapshots[f"{name}_{attempt.target}"]
                parts = stack.enter_context(open_parts(attempt.device, snapshot, writable=True))
                targets[name] = SnapshotTarget(plan, parts, labels[name])
        yield targets


def can_resume(attempt: Attempt, labels: Mapping[str, int]) -> bool:
    from updater.images.cow.reader import read_cow

    with open_update(attempt.device) as update:
        snapshots = update.snapshots()
    try:
        for snapshot in snapshots:
            if label := labels[snapshot.name.rpartition("_")[0]]:
                with open_parts(attempt.device, snapshot) as parts:
                    read_cow(parts.store, parts.store.name, label=label)
    except CowError as error:
        attempt.warn(f"{error}; the update starts afresh")
        return False
    return True


def allow_boot(attempt: Attempt, powerwash: bool) -> None:
    with open_update(attempt.device) as update:
        update.allow_boot(powerwash)


def forbid_boot(attempt: Attempt) -> None:
    with suppress(NoRecordsError), open_update(attempt.device) as update:
        update.forbid_boot()


def require_way_back(attempt: Attempt) -> None:
    if problem := lifecycle.boot_problem(attempt.device, attempt.source):
        message = f"slot {attempt.source} cannot boot: {problem}. Run `recovery reboot`"
        raise PayloadError(ErrorCode.kError, message)


def discard_unbooted(attempt: Attempt) -> None:
    with suppress(NoRecordsError), open_update(attempt.device) as update:
        if update.awaits_merge:
            attempt.log(f"The snapshots stay, because slot {update.target} has booted from them")
        elif update.state:
            claim_target(attempt.device)
            update.discard()


def _require_successful_boot(attempt: Attempt, update: SnapshotUpdate) -> None:
    if update.state.merge_has_begun:
        return
    if attempt.source != update.target:
        step = f"slot {update.target} has not booted yet. Run `recovery reboot`"
    elif not read_boot_control(attempt.device)[update.target].successful:
        step = (
            f"slot {update.target} is not marked successful, and a merge leaves no way back. "
            "Run `recovery slot --mark-successful`"
        )
    else:
        return
    raise PayloadError(ErrorCode.kError, f"the snapshots cannot be merged: {step} first")


def _merge(attempt: Attempt, update: SnapshotUpdate) -> None:
    def show(fraction: float) -> None:
        if fraction < 1:
            attempt.stop.check()
        attempt.tell(Status.CLEANUP_PREVIOUS_UPDATE, fraction)

    attempt.log(f"Merging the snapshots of slot {update.target}")
    show(0)
    try:
        merge_update(update, show)
    except PayloadError:
        raise
    except (OSError, UpdaterError) as error:
        message = f"the snapshots cannot be merged: {describe(error)}"
        advice = "" if attempt.in_recovery else f"\n{failure_advice(update)}"
        raise PayloadError(ErrorCode.kDeviceCorrupted, message + advice) from error
