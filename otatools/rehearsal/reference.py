"""The uninterrupted run of a scenario: its operations, and the right end state."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from otatools.rehearsal.scenarios import SILENT_CONSOLE, Scenario
from otatools.snapshot import Snapshot, Snapshotter
from recovery.bootloader import power_cycle
from recovery.console import Console
from recovery.outcome import Outcome
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.marker import CHANGES_FOLDER, partition_of
from updater.device.virtual.power.copies import copy_device
from updater.device.virtual.power.cuts import Timeline
from updater.device.virtual.power.recording import Recorder, Recording
from updater.device.virtual.sandbox.loops import loop_node
from updater.device.virtual.store import ATOMIC_STEPS, Kind
from updater.engine.virtual_ab import NEEDS_SNAPSHOTS, NO_WAY_BACK
from updater.errors import UpdaterError
from updater.options import RunOptions


class RehearsalError(UpdaterError):
    """There is nothing to rehearse, or no way to."""


class NotInRecoveryError(RehearsalError):
    """Only the main system has the room for this package's snapshots."""


@dataclass(frozen=True)
class Reference:
    scenario: Scenario
    recording: Recording
    asked_at: int  # the point from which the device must finish the work
    outcome: Outcome
    snapshotter: Snapshotter
    before: Snapshot
    after: Snapshot

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.recording.entries)

    @property
    def no_way_back(self) -> list[str]:
        """Returns recovery's warning, if it writes over the old slot of a Virtual A/B device."""
        return [warning for warning in self.outcome.warnings if NO_WAY_BACK in warning]

    @property
    def uncut_steps(self) -> list[str]:
        """Lists the steps inside which a phone could lose power, and the simulation cannot."""
        labels = (entry.step_label for entry in self.recording.entries)
        return [label for label in labels if label and not label.startswith(ATOMIC_STEPS)]


def record_reference(
    scenario: Scenario, start: Path, work: Path, options: RunOptions, console: Console
) -> Reference:
    """Runs on a copy of `start` in `work`, with the updater in its own process as on a phone."""
    recorder = Recorder(start.with_name(f"{scenario.name}.recording"))
    copy_device(start, work)
    with VirtualDevice.open(work, durable=False, observer=recorder) as device:
        scenario.ask(device)
        asked_at = len(Recording.load(recorder.path).entries)
        outcome = scenario.finish(device, options, console)
    if outcome and not outcome.success and NEEDS_SNAPSHOTS in outcome.detail:
        raise NotInRecoveryError(f"recovery refuses this package: {outcome.detail}")
    if outcome is None or not outcome.success:
        why = f"{outcome.summary}\n{outcome.explanation()}" if outcome else "nothing ran"
        raise RehearsalError(
            f"nothing to rehearse: the {scenario.name} fails even with no power cut: {why}".strip()
        )
    recording = Recording.load(recorder.path)
    edited = {
        partition_of(entry.name.split("/")[1])
        for entry in recording.entries
        if entry.name.startswith(f"{CHANGES_FOLDER}/") and entry.kind is not Kind.REPLACE
    }
    snapshotter = Snapshotter(edited, reads_image_files=any(map(loop_node, edited)))
    after = snapshotter.take(work)
    copy_device(start, work)
    with VirtualDevice.open(work, durable=False) as device:
        # It may have had a request or a new slot waiting.
        power_cycle(device, SILENT_CONSOLE, options)
    return Reference(
        scenario, recording, asked_at, outcome, snapshotter, snapshotter.take(work), after
    )
