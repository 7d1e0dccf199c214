"""Installs an A/B package in recovery. It checks the metadata, and runs the engine in process.

As on a phone, the engine keeps nothing in /data here, so an interrupted install starts over. A
powerwash is done at once, because the end of this boot clears the BCB.
"""

from collections.abc import Callable

from recovery.ab_checks import check_ab_metadata
from recovery.arguments import parse_arguments
from recovery.listener import UpdaterListener
from recovery.outcome import Outcome
from recovery.session import Session
from recovery.wipe import wipe_data
from updater.device.base import Device
from updater.device.bcb import read_bcb
from updater.device.slots import running_slot
from updater.engine.attempt import Attempt
from updater.engine.prefs import Prefs
from updater.engine.status import Status
from updater.engine.switch import drop_void_powerwash, switch_to_target
from updater.engine.update import apply_payload, conclude
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.metadata import PackageMetadata
from updater.package.payload.headers import PROPERTIES_ENTRY
from updater.package.payload.locate import payload_in_zip
from updater.pipe import StatusChannel, Verb

_STEPS = {  # the title of each, and its share of the bar
    Status.CLEANUP_PREVIOUS_UPDATE: ("Merging the last update's snapshots", 0.0),
    Status.DOWNLOADING: ("Step 1/3: writing the other slot", 0.8),
    Status.VERIFYING: ("Step 2/3: verifying it", 0.15),
    Status.FINALIZING: ("Step 3/3: finishing", 0.05),
}


def install_ab(
    session: Session,
    package: Archive,
    metadata: PackageMetadata,
    listener: UpdaterListener,
    close_package: Callable[[], None],
) -> Outcome:
    device, channel = session.device, StatusChannel(listener.on_message)
    running_slot(device)
    check_ab_metadata(metadata, device.properties())
    if PROPERTIES_ENTRY not in package:
        raise PackageError(f"Failed to find {PROPERTIES_ENTRY} in {package.name}; build it again")
    payload, switch = payload_in_zip(package), _Switch(device, close_package)
    attempt = Attempt(
        device,
        Prefs(),
        _StepReporter(channel),
        session.options,
        checks_signatures=session.checks_signatures,
        screen=channel.ui_print,
    )
    result = conclude(attempt, lambda: apply_payload(attempt, payload, switch))
    for verb, notes in (Verb.WARN, result.warnings), (Verb.SKIPPED, result.skipped):
        for note in notes:
            channel.send(verb, note)
    if not result.success:
        channel.send(Verb.LOG, f"update_engine: {result.code.value}")
        summary = f"Installation aborted: update_engine reports {result.code.label}"
        return Outcome(False, summary, result.message)
    if switch.powerwash and not (wiped := wipe_data(session)).success:
        if not switch.install_would_restart or drop_void_powerwash(device):
            return wiped
        channel.send(Verb.REBOOT, "recovery")  # the wipe is still owed, and is in the BCB
    return Outcome(True, "Install complete")


class _Switch:
    def __init__(self, device: Device, close_package: Callable[[], None]) -> None:
        self._close_package = close_package
        asked = parse_arguments(read_bcb(device).arguments)
        self.install_would_restart = asked.update_package is not None
        self.powerwash = False

    def __call__(self, device: Device, powerwash: bool) -> None:
        """The request to wipe replaces the one to install, so that goes once the switch is made."""
        self._close_package()  # it fails if the package has changed, and then nothing may boot
        self.powerwash = powerwash
        switch_to_target(device, powerwash, wipe_last=self.install_would_restart)


class _StepReporter:
    def __init__(self, channel: StatusChannel) -> None:
        self._channel = channel
        self._status: Status | None = None

    def on_status(self, status: Status, fraction: float) -> None:
        if status not in _STEPS:
            return
        if status is not self._status:
            self._status = status
            title, share = _STEPS[status]
            self._channel.ui_print(title)
            self._channel.show_progress(share, 0)
        self._channel.set_progress(fraction)

    def on_log(self, line: str) -> None:
        self._channel.debug(line)
