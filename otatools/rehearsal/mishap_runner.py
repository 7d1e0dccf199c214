"""Trying one mishap on a copy of the device, and judging what comes of it."""

import os
import posixpath
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random

from otatools.rehearsal.differences import differences, differences_in_slot
from otatools.rehearsal.mishaps import Cut, Mishap, PowerCut, StorageFault
from otatools.rehearsal.plan import one_cut
from otatools.rehearsal.reference import Reference, RehearsalError
from otatools.rehearsal.report import Failure
from otatools.snapshot import SNAPSHOTS_STATE
from recovery.bootloader import NoSystemError
from recovery.outcome import Outcome
from updater.device.base import Device
from updater.device.slots import other_slot
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.power.copies import copy_device
from updater.device.virtual.power.cuts import Timeline
from updater.device.virtual.power.faults import FaultInjector
from updater.device.virtual.power.recording import RecordedOperation, Recorder, Recording
from updater.device.virtual.power.replay import replay
from updater.device.virtual.store import Kind, StoreObserver
from updater.errors import UpdaterError, describe
from updater.options import RunOptions


@dataclass(frozen=True)
class MishapResult:
    mishap: Mishap  # with its second cut, if it came to one
    failure: Failure | None


@dataclass(frozen=True)
class MishapSetup:
    """Holds all that a process needs in order to try any mishap."""

    start: Path
    references: Mapping[str, Reference]  # by the scenario's name
    options: RunOptions
    seed: int

    def try_out(self, mishap: Mishap, keep: Path | None = None) -> MishapResult:
        """`keep` gets a copy of the device as the mishap has left it."""
        return _MishapRunner(self, mishap, keep).run()


def work_folder(start: Path) -> Path:
    """Each process has a copy of the device to itself."""
    return start.with_name(f"work-{os.getpid()}")


class _NotSurvivedError(Exception):
    def __init__(
        self, problem: str, found: Sequence[str] = (), outcome: Outcome | None = None
    ) -> None:
        super().__init__(problem)
        failed = outcome and not outcome.success
        self.said = f"{outcome.summary}\n{outcome.detail}".strip() if outcome and failed else ""
        self.differences = list(found)


class _MishapRunner:
    def __init__(self, setup: MishapSetup, mishap: Mishap, keep: Path | None) -> None:
        self._setup = setup
        self._mishap = mishap
        self._keep = keep
        self._reference = setup.references[mishap.scenario]
        self._scenario = self._reference.scenario
        self._work = work_folder(setup.start)
        self._where = [_place(self._reference.recording, mishap.point)]

    def run(self) -> MishapResult:
        mishap = self._mishap
        try:
            self._power_cut(mishap) if isinstance(mishap, PowerCut) else self._fault(mishap)
        except _NotSurvivedError as wrong:
            name = str(self._mishap)
            failure = Failure(name, self._where, str(wrong), wrong.said, wrong.differences)
            return MishapResult(self._mishap, failure)
        return MishapResult(self._mishap, None)

    def _power_cut(self, mishap: PowerCut) -> None:
        reference, first = self._reference, mishap.first
        may_be_untouched = first.point < reference.asked_at
        self._build((reference.recording, reference.timeline, first))
        if not (mishap.second or mishap.picks_second):
            self._recover(may_be_untouched)
            return
        recorder = Recorder(self._work.with_suffix(".recording"))
        recorder.path.unlink(missing_ok=True)
        self._mishap = replace(mishap, second=None)
        self._recover(may_be_untouched, recorder)
        recording = Recording.load(recorder.path)
        timeline = Timeline(recording.entries)
        if second := mishap.second or one_cut(timeline, Random(f"{self._setup.seed}:{mishap}")):
            self._mishap = replace(mishap, second=second)
            self._where.append(_place(recording, second.point))
            cuts = (reference.recording, reference.timeline, first), (recording, timeline, second)
            self._build(*cuts)
            self._recover(may_be_untouched)

    def _build(self, *cuts: tuple[Recording, Timeline, Cut]) -> None:
        copy_device(self._setup.start, self._work)
        for recording, timeline, cut in cuts:
            survivors = timeline.survivors(cut.point, cut.mode, cut.random(self._setup.seed))
            replay(recording, survivors, self._work)
        self._keep_copy()

    def _recover(self, may_be_untouched: bool, recorder: Recorder | None = None) -> None:
        self._require_good_slot()
        outcome = self._run(self._finish, recorder)
        snapshot = self._reference.snapshotter.take(self._work)
        if outcome is None and may_be_untouched:
            if found := differences(snapshot, self._reference.before):
                raise _NotSurvivedError(
                    "the request is lost, and the device is not as it was", found
                )
            return
        found = differences(snapshot, self._reference.after)
        if outcome and not outcome.success:
            raise _NotSurvivedError("it cannot be finished after the cut", found, outcome)
        if found:
            ending = "reports success" if outcome else "is not taken up again"
            raise _NotSurvivedError(f"it {ending}, and the device is not as it should be", found)

    def _fault(self, mishap: StorageFault) -> None:
        copy_device(self._setup.start, self._work)
        outcome = self._run(self._attempt, FaultInjector(mishap.fault, mishap.point))
        self._keep_copy()
        self._require_good_slot()
        if outcome and outcome.success:
            self._require_end_state("it reports success, and the device is not as it should be")
            return
        if not outcome or os.strerror(mishap.fault.code) not in outcome.detail:
            raise _NotSurvivedError("the error does not name its cause", outcome=outcome)
        outcome = self._run(self._retry)
        if outcome and not outcome.success:
            raise _NotSurvivedError("a retry fails", self._against_end_state(), outcome)
        self._require_end_state("after a retry the device is not as it should be")

    def _attempt(self, device: Device) -> Outcome | None:
        self._scenario.ask(device)
        return self._finish(device)

    def _finish(self, device: Device) -> Outcome | None:
        return self._scenario.finish(device, self._setup.options)

    def _retry(self, device: Device) -> Outcome | None:
        """Restarts, and if that does not finish the work, makes the same request again."""
        with suppress(NoSystemError):  # recovery has written over the old slot, and failed
            outcome = self._finish(device)
            if (outcome and outcome.success) or device.slot != self._reference.before.slot:
                return outcome
        self._scenario.prepare(device)
        return self._attempt(device)

    def _run(
        self, work: Callable[[Device], Outcome | None], observer: StoreObserver | None = None
    ) -> Outcome | None:
        try:
            with VirtualDevice.open(self._work, durable=False, observer=observer) as device:
                device.updates_in_process = True
                return work(device)
        except (UpdaterError, OSError) as error:
            return Outcome(False, "Error", describe(error))
        except Exception as error:
            crash = Outcome(False, repr(error))
            raise _NotSurvivedError("edify-recovery crashes", outcome=crash) from error

    def _require_good_slot(self) -> None:
        before, after = self._reference.before, self._reference.after
        has_virtual_ab = SNAPSHOTS_STATE in before.settings
        if before.slot == after.slot and not has_virtual_ab:
            return
        snapshot = self._reference.snapshotter.take(self._work, only_bootable=True)
        if (slot := snapshot.next_slot) is None:
            raise _NotSurvivedError("no slot can boot")
        # Slots that share their extents spoil each other, so the one to fall back to counts too.
        for each in [slot, other_slot(slot)][: 1 + has_virtual_ab]:
            is_given_up = each == before.slot and self._reference.no_way_back
            if is_given_up or not snapshot.can_boot(each):
                continue
            builds = [before] if each == before.slot else [after]
            builds += [before] * (has_virtual_ab and before.can_boot(each))
            if all(found := [differences_in_slot(snapshot, one, each) for one in builds]):
                how = "would boot" if each == slot else "could be fallen back to"
                raise _NotSurvivedError(f"slot {each} {how}, and is not whole", found[0])

    def _require_end_state(self, problem: str) -> None:
        if found := self._against_end_state():
            raise _NotSurvivedError(problem, found)

    def _against_end_state(self) -> list[str]:
        return differences(self._reference.snapshotter.take(self._work), self._reference.after)

    def _keep_copy(self) -> None:
        if self._keep:
            shutil.rmtree(self._keep, ignore_errors=True)  # that of a first cut
            copy_device(self._work, self._keep)


def _place(recording: Recording, point: int) -> str:
    if not 1 <= point <= len(recording.entries):
        raise RehearsalError(
            f"there is no point {point}: this run has 1 to {len(recording.entries)}. A cut is "
            "replayed with the device, the package and the options that it was found with"
        )
    entry = recording.entries[point - 1]
    activity = entry.activity or ["the updater's own work"]
    return "; ".join([*activity, entry.step_label or _operation(entry)])


def _operation(entry: RecordedOperation) -> str:
    folder, name = posixpath.split(entry.name)
    volume = posixpath.basename(folder).partition("@")[0]
    target = name.removesuffix(".img") if name.endswith(".img") else f"a file in {volume}"
    return {
        Kind.WRITE: f"writing {entry.length} bytes at {entry.offset} of {target}",
        Kind.ZERO: f"erasing {entry.length} bytes at {entry.offset} of {target}",
        Kind.EMPTY: f"emptying {target}",
        Kind.APPEND: f"changing a name or attributes in {volume}",
        Kind.REPLACE: f"opening {target}" if volume else "noting the build or the slot",
        Kind.SYNC: f"syncing {target}",
        Kind.SYNC_BELOW: f"syncing {volume or 'everything'}",
    }[entry.kind]
