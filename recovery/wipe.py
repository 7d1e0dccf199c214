"""Wiping /cache, and the factory reset."""

from dataclasses import replace

from edify.text import to_text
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
    warnings: tuple[str, ...] = ()
    if session.device.has_virtual_ab:
        from recovery.snapshots import settle_before_wipe

        if not (settled := settle_before_wipe(session)).success:
            return settled
        warnings = settled.warnings
    return replace(_wipe(session, "Data", ["/data", "/cache", "/metadata"]), warnings=warnings)


def wipe_cache(session: Session) -> Outcome:
    session.begin(Phase.WIPING, "cache")
    return _wipe(session, "Cache", ["/cache"])


def _wipe(session: Session, what: str, mount_points: list[str]) -> Outcome:
    """Goes on past a volume that fails, so that as little as possible is left."""
    present = [point for point in mount_points if session.device.fstab.at(point)]
    problems = [] if mount_points[0] in present else [f"the fstab has no {mount_points[0]}"]
    for index, mount_point in enumerate(present):
        session.print(f"Formatting {mount_point}...")
        session.emit(Progress(index / len(present)))
        try:
            _erase_patiently(session, mount_point)
        except (UpdaterError, OSError) as error:
            problems.append(f"{mount_point}: {describe(error)}")
    if problems:
        return Outcome(False, f"{what} wipe failed", "\n".join(problems))
    session.emit(Progress(1.0))
    return Outcome(True, f"{what} wipe complete")


def _erase_patiently(session: Session, mount_point: str) -> None:
    """Nobody may be there to ask again: after a downgrade, the old data would be booted."""
    with under_way(lambda: f"recovery: format {mount_point}"):
        try:
            _erase(session, mount_point)
        except OSError as error:
            session.print(f"{mount_point}: {describe(error)}; trying once more")
            _erase(session, mount_point)


def _erase(session: Session, mount_point: str) -> None:
    device = session.device
    entry = device.fstab.at(mount_point)
    assert entry is not None
    kept = _read_logs(device) if mount_point == "/cache" else {}
    if mount_point in device.mounts():
        device.unmount(mount_point)
    if entry.is_raw:
        with device.open_partition(entry.device, writable=True) as partition:
            partition.zero(0, partition.size)
            partition.sync()
    else:
        device.format(entry.source(device.slot_suffix), entry.fs_type, entry.length)
    for path, text in kept.items():
        logs.save_note(device, path, text)


def _read_logs(device: Device) -> dict[str, str]:
    kept = {}
    try:
        for path in logs.saved_logs(device)[:_MAX_KEPT_LOGS]:
            with device.files.open(path) as log:
                log.seek(max(device.files.info(path).size - logs.MAX_LOG_SIZE, 0))
                kept[path] = to_text(log.read())
    except (UpdaterError, OSError):
        pass  # a /cache that cannot be read is the usual reason to wipe it
    return kept
