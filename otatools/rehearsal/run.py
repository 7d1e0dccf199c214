"""A whole rehearsal. The user's device is read once, into a copy, and never written."""

import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from otatools.rehearsal.mishap_runner import MishapResult, MishapSetup, work_folder
from otatools.rehearsal.mishaps import Cut, Mishap, PowerCut
from otatools.rehearsal.plan import power_cuts, storage_faults
from otatools.rehearsal.reference import (
    NotInRecoveryError,
    Reference,
    RehearsalError,
    record_reference,
)
from otatools.rehearsal.report import RehearsalReport
from otatools.rehearsal.scenarios import Scenario
from otatools.rehearsal.workers import try_all
from recovery.console import CallbackConsole
from recovery.events import Event, Progress
from updater.base.atomic_output import scratch_folder
from updater.base.cores import core_count
from updater.base.sizes import MIB, format_size
from updater.device.virtual.device import RAMDISK_FOLDER, VirtualDevice
from updater.device.virtual.lock import LOCK_FILE, acquire_lock
from updater.device.virtual.power.copies import copy_device, space_taken
from updater.device.virtual.power.cuts import CutMode
from updater.device.virtual.state import require_device
from updater.options import RunOptions

# A small package is cut at every point, and in several ways for as long as SMALL_CUTS lasts.
SMALL_POINTS = 1000
SMALL_BYTES = 64 * MIB
SMALL_CUTS = 600
LARGE_CUTS = 50
_DAEMONS_FOLDER = "update_engine"  # only its owner can read it


class Rehearsal:
    def __init__(self, setup: MishapSetup, notes: Sequence[str] = ()) -> None:
        self._notes = notes
        self._setup = setup
        self._references = list(setup.references.values())
        points = [len(one.timeline.points()) for one in self._references]
        self._points = sum(points)
        self._one_at_every_point = max(points) * len(points)  # as scenarios take turns

    def run(
        self,
        cuts: int | None = None,
        *,
        faults: bool = False,
        jobs: int | None = None,
        progress: Callable[[float], None] = lambda _fraction: None,
    ) -> RehearsalReport:
        """Tries up to `cuts` power cuts, and with `faults` up to as many storage faults."""
        count, seed = cuts or self._default_count(), self._setup.seed
        references = self._setup.references.items()
        mishaps = _take_turns(
            [power_cuts(name, one.timeline, one.asked_at, seed) for name, one in references],
            count,
        )
        if faults:
            each = [storage_faults(name, one.timeline, seed) for name, one in references]
            mishaps += _take_turns(each, count)
        processes = min(jobs or core_count(), len(mishaps), self._copies_that_fit())
        results = []
        with closing(try_all(self._setup, mishaps, processes)) as tried:
            for result in tried:
                results.append(result)
                progress(len(results) / len(mishaps))
        report = self._report(results, every_point=count >= self._one_at_every_point)
        if report.failures:
            report.reasons += self._of_each(self._unrepeatable)
        return report

    def replay(self, mishap: Mishap, keep: Path | None = None) -> RehearsalReport:
        """`keep`, a new folder, gets the device as the mishap has left it."""
        if mishap.scenario not in self._setup.references:
            known = " and ".join(self._setup.references)
            raise RehearsalError(f"{mishap} is not a cut of this rehearsal, which has {known}")
        if keep and keep.exists():
            raise RehearsalError(f"{keep} exists; name a new folder for the device to be kept in")
        if keep:
            keep.parent.mkdir(parents=True, exist_ok=True)
        return self._report([self._setup.try_out(mishap, keep)], every_point=False)

    def _default_count(self) -> int:
        written = sum(one.recording.bytes_written for one in self._references)
        if self._points > SMALL_POINTS or written > SMALL_BYTES:
            return LARGE_CUTS
        return max(SMALL_CUTS, self._one_at_every_point)

    def _unrepeatable(self, reference: Reference) -> Iterator[str]:
        """Tries a cut before any work, which is the same as a second run with no cut."""
        cut = Cut(max(reference.asked_at, 1), CutMode.KEPT)
        failure = self._setup.try_out(PowerCut(reference.scenario.name, cut)).failure
        if failure and failure.differences:
            yield (
                "the result is not the same twice even with no cut, perhaps because a program "
                f"writes the time or something random: {failure.differences[0]}"
            )

    def _copies_that_fit(self) -> int:
        """A host that ran out of space would look like a device that cannot recover."""
        start = self._setup.start
        written = max(one.recording.bytes_written for one in self._references)
        needed, free = space_taken(start) + 2 * written, shutil.disk_usage(start).free
        if needed > free:
            raise RehearsalError(
                f"a copy of the device needs {format_size(needed)} in {start.parent.parent}, and "
                f"{format_size(free)} are free; set TMPDIR to a folder with more room"
            )
        return free // max(needed, 1)

    def _report(self, results: Sequence[MishapResult], every_point: bool) -> RehearsalReport:
        cuts = [result.mishap for result in results if isinstance(result.mishap, PowerCut)]
        failed = sorted((result for result in results if result.failure), key=_in_time)
        return RehearsalReport(
            seed=self._setup.seed,
            scenarios=list(self._setup.references),
            points=self._points,
            every_point=every_point,
            cuts=len(cuts),
            cut_again=sum(cut.second is not None for cut in cuts),
            faults=len(results) - len(cuts),
            failures=[result.failure for result in failed if result.failure],
            reasons=self._of_each(lambda one: one.scenario.weaknesses()) if failed else [],
            indivisible=self._of_each(lambda one: one.uncut_steps),
            skipped=self._of_each(lambda one: one.outcome.skipped),
            notes=[*self._notes, *self._of_each(lambda one: one.no_way_back)],
        )

    def _of_each(self, texts: Callable[[Reference], Iterable[str]]) -> list[str]:
        return list(dict.fromkeys(itertools.chain(*map(texts, self._references))))


@contextmanager
def rehearsal(
    device: Path,
    scenarios: Sequence[Scenario],
    options: RunOptions,
    seed: int = 0,
    progress: Callable[[float], None] = lambda _fraction: None,
) -> Iterator[Rehearsal]:
    """Runs each scenario once. Raises RehearsalError if one fails with nothing in its way."""

    def on_event(event: Event) -> None:
        if isinstance(event, Progress):
            progress(event.fraction)

    require_device(device)
    progress(0.0)
    with scratch_folder() as scratch:
        start = scratch / "start"
        with ExitStack() as lock:
            lock.callback(os.close, acquire_lock(device, read_only=True))
            copy_device(device, start, leaving_out=[LOCK_FILE, _DAEMONS_FOLDER])
        with VirtualDevice.open(start, durable=False) as copy:
            for scenario in scenarios:
                scenario.prepare(copy)
        shutil.rmtree(start / RAMDISK_FOLDER)  # no cut leaves any of it
        work, console = work_folder(start), CallbackConsole(on_event)
        references, notes = {}, []
        for scenario in scenarios:
            try:
                references[scenario.name] = record_reference(
                    scenario, start, work, options, console
                )
            except NotInRecoveryError as error:
                if len(scenarios) == 1:
                    raise
                notes.append(str(error))
        shutil.rmtree(work)
        yield Rehearsal(MishapSetup(start, references, options, seed), notes)


def _take_turns(each: Sequence[Iterator[Mishap]], count: int) -> list[Mishap]:
    turns = itertools.chain.from_iterable(itertools.zip_longest(*each))
    return list(itertools.islice(filter(None, turns), count))


def _in_time(result: MishapResult) -> tuple[str, bool, int]:
    """Single cuts come first, as they are the easier to understand."""
    mishap = result.mishap
    is_single_cut = isinstance(mishap, PowerCut) and not mishap.second
    return mishap.scenario, not is_single_cut, mishap.point
