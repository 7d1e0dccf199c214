"""Wipes /cache, or makes a factory reset."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from recovery import logs
from recovery.events import Phase, Progress
from recovery.outcome import Outcome
from recovery.session import Session
from updater.base.activity import under_way
from updater.device.base import Device
from updater.errors import UpdaterError, describe

_MAX_KEPT_LOGS = 32


def wipe_data(session: Session) -> Outcome:
    session.begin(Phase.WIPING, "data")
    if not (settled := settle_snapshots(session)).success:
        return settled
    wiped = _wipe(session, "Data", ["/data", "/cache", "/metadata"])
    return replace(wiped, warnings=settled.warnings)


def wipe_cache(session: Session) -> Outcome:
    session.begin(Phase.WIPING, "cache")
    return _wipe(session, "Cache", ["/cache"])


def settle_snapshots(session: Session) -> Outcome:
    """Unless this succeeds, a wipe would leave no system that boots."""
    if not session.device.has_virtual_ab:
        return Outcome(True, "")
    from recovery.snapshots import settle_before_wipe

    return settle_before_wipe(session)


def erase_each(
    session: Session, doing: str, names: Sequence[str], erase: Callable[[Device, str], None]
) -> list[str]:
    """Returns the failures. It goes on past them, so that as little as possible is left."""

    def erase_one(name: str) -> None:
        with under_way(lambda: f"recovery: {doing} {name}"):
            session.try_twice(lambda: erase(session.device, name))

    problems = []
    for index, name in enumerate(names):
        session.print(f"{doing.capitalize()} {name}...")
        session.emit(Progress(index / len(names)))
        try:
            erase_one(name)
        except (UpdaterError, OSError) as error:
            problems.append(f"{name}: {describe(error)}")
    if not problems:
        session.emit(Progress(1.0))
    return problems


def _wipe(session: Session, what: str, mount_points: list[str]) -> Outcome:
    present = [point for point in mount_points if session.device.fstab.at(point)]
    problems = [] if mount_points[0] in present else [f"the fstab has no {mount_points[0]}"]
    problems += erase_each(session, "formatting", present, _format)
    if problems:
        return Outcome(False, f"{what} wipe failed", "\n".join(problems))
    return Outcome(True, f"{what} wipe complete")


def _format(device: Device, mount_point: str) -> None:
    entry = device.fstab.at(mount_point)
    assert entry is not None
    kept = {}
    with suppress(UpdaterError, OSError):  # a /cache that cannot be read is often why it is wiped
        for path in logs.saved_logs(device)[:_MAX_KEPT_LOGS] if mount_point == "/cache" else ():
            kept[path] = logs.read_log(device, path)
    if mount_point in device.mounts():
        device.unmount(mount_point)
    location = entry.source(device.slot_suffix)
    if entry.is_raw:
        with device.open_partition(location, writable=True) as partition:
            partition.zero(0, partition.size)
            partition.sync()
    else:
        device.format(location, entry.fs_type, entry.length)
    for path, text in kept.items():
        logs.save_note(device, path, text)
