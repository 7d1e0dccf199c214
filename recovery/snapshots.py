"""Merges or abandons a Virtual A/B update before a wipe erases its records and its COWs."""

from recovery.events import Progress
from recovery.outcome import WIPE_PUT_OFF, Outcome
from recovery.session import Session
from updater.device.snapshots.records import NoRecordsError, State
from updater.engine.virtual_ab.lifecycle import SnapshotUpdate, open_update
from updater.engine.virtual_ab.merging import (
    abandon_update,
    can_go_back,
    failure_advice,
    merge_update,
    must_merge_before_wipe,
    undo_update,
)
from updater.errors import UpdaterError, describe

_REFUSED = "Data wipe refused: an update's snapshots cannot be merged"


def settle_before_wipe(session: Session) -> Outcome:
    try:
        return session.try_twice(lambda: _settle(session))
    except NoRecordsError as error:
        session.log(f"{error}; no merge is waited for")
        return Outcome(True, "")
    except OSError as error:
        return Outcome(False, WIPE_PUT_OFF, describe(error))
    except UpdaterError as error:
        return Outcome(False, _REFUSED, describe(error))


def _settle(session: Session) -> Outcome:
    with open_update(session.device) as update:
        if must_merge_before_wipe(update):
            return _merge(session, update)
        warnings = []
        if update.state is State.UNVERIFIED and not update.is_rolled_back:
            warnings.append(
                f"the update in slot {update.target} is not merged, and its snapshots go with the "
                f"wipe: slot {update.source} boots again"
            )
        abandon_update(update)
        return Outcome(True, "", warnings=tuple(warnings))


def _merge(session: Session, update: SnapshotUpdate) -> Outcome:
    shown = -1

    def show(fraction: float) -> None:
        nonlocal shown
        if shown != (shown := int(fraction * 100)):
            session.emit(Progress(fraction))

    session.print(f"Merging the snapshots of slot {update.target}...")
    try:
        merge_update(update, show)
    except UpdaterError as error:
        advice = failure_advice(update)
        if can_go_back(update):  # or the new build would meet the data that it wanted wiped
            advice = f"The update is undone, and slot {update.source} boots again"
            undo_update(update)
        return Outcome(False, _REFUSED, f"{describe(error)}\n{advice}")
    return Outcome(True, "")
