"""One trial: a device, the install, and what came of it."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from otatools.phones.stock_list import load_stock_list
from otatools.trial import boot_changes, changes
from otatools.trial.choice import Choice
from otatools.trial.install import install_unsigned
from otatools.trial.packaging import as_zip
from otatools.trial.prepare import TrialRequest, make_device_like
from otatools.trial.result import Trial, Verdict
from otatools.trial.verdict import judge
from recovery.console import CallbackConsole
from recovery.events import Emit, Event, Printed
from recovery.standby import started_early
from updater.base.atomic_output import scratch_folder
from updater.device.virtual.device import VirtualDevice
from updater.errors import UpdaterError

MAX_PRINTED_LINES = 100_000


@dataclass(frozen=True)
class Watcher:
    """A watcher is told of a trial as it runs, and of any on another phone that replaces it."""

    on_ready: Callable[[Trial], None] = lambda _trial: None
    on_event: Emit = lambda _event: None
    on_retry: Callable[[str], None] = lambda _phone: None


@contextmanager
def try_package(
    path: Path,
    request: TrialRequest,
    watcher: Watcher,
    *,
    device: Path | None = None,
    keep: Path | None = None,
) -> Iterator[Trial]:
    """Runs on `device`, or on one made for the package, which lasts for the block unless kept."""
    with scratch_folder() as scratch, started_early():
        package = as_zip(path, scratch / "package.zip", request.exclude)
        runner = _Runner(package, str(path), request, durable=bool(device or keep))
        if device:
            yield runner.run(Trial(device), watcher)
        else:
            first = runner.run(runner.prepare(keep or scratch / "device"), watcher)
            yield runner.best_of_all_choices(first, watcher)


@dataclass(frozen=True)
class _Runner:
    package: Path
    name: str
    request: TrialRequest
    durable: bool

    def prepare(self, folder: Path, choice: Choice | None = None) -> Trial:
        assumed = make_device_like(folder, self.package, self.name, self.request, choice)
        return Trial(folder, assumed, has_source=bool(self.request.source))

    def run(self, trial: Trial, watcher: Watcher) -> Trial:
        def on_event(event: Event) -> None:
            if isinstance(event, Printed) and len(trial.printed) < MAX_PRINTED_LINES:
                trial.printed.append(event.text)
            watcher.on_event(event)

        watcher.on_ready(trial)
        options, console = self.request.options, CallbackConsole(on_event)
        with VirtualDevice.open(trial.device, durable=self.durable) as device:
            device.recovery = self.request.spec.recovery.over(device.recovery)
            device.lacks_earlier_build = bool(trial.assumptions) and not trial.has_source
            before, images = changes.take_snapshot(device), boot_changes.boot_images(device)
            trial.outcome = install_unsigned(device, self.package, self.name, console, options)
            trial.ramdisk_files = list(changes.left_on_ramdisk(device))
            after = changes.take_snapshot(device, before)
            for change in changes.partition_changes(before, after):
                if change.name in images:
                    now = boot_changes.parts_of(device, change.name)
                    parts = tuple(boot_changes.differences(images[change.name], now))
                    change = replace(change, parts=parts)
                trial.partitions.append(change)
            before = changes.without_lost_stock(before, after, load_stock_list(device))
        trial.files = list(changes.file_changes(before, after))
        trial.new_slot = after.slot if after.slot != before.slot else None
        judge(trial, skips_were_asked_for=bool(options.stubs) or options.skip_programs)
        return trial

    def best_of_all_choices(self, first: Trial, watcher: Watcher) -> Trial:
        """The first phone was a guess, so its failure alone does not count against the package."""
        assert first.assumptions
        best, tried = first, [first.phone]
        was_killed = not first.outcome.success and first.status is None
        # Inside the first device, since a rename keeps the images sparse.
        with scratch_folder(first.device) as others:
            for number, choice in enumerate(first.assumptions.other_choices):
                if best.did_its_work or best.verdict is Verdict.UNKNOWN or was_killed:
                    break
                watcher.on_retry(choice.phone.name)
                with suppress(UpdaterError):  # the source does not fit that phone
                    other = self.run(self.prepare(others / str(number), choice), Watcher())
                    tried.append(other.phone)
                    best = other if other.did_its_work else best
            best.also_tried = [name for name in dict.fromkeys(tried) if name and name != best.phone]
            if best is not first:
                _replace_contents(first.device, best.device)
                best.device = first.device
                watcher.on_ready(best)
                for line in best.printed:
                    watcher.on_event(Printed(line))
        return best


def _replace_contents(folder: Path, inner: Path) -> None:
    for entry in folder.iterdir():
        if entry.name != inner.parent.name:
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    for entry in inner.iterdir():
        entry.rename(folder / entry.name)
