"""One trial: a device, the install, and what came of it."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from otatools.trial.changes import (
    FileChange,
    PartitionChange,
    file_changes,
    partition_changes,
    take_snapshot,
)
from otatools.trial.install import install_unsigned
from otatools.trial.packaging import as_zip
from otatools.trial.prepare import TrialRequest, make_device_like
from recovery.console import CallbackConsole
from recovery.events import Emit, Event, Printed
from recovery.outcome import Outcome
from updater.device.virtual.device import VirtualDevice

MAX_PRINTED_LINES = 100_000

_STATUS = re.compile(r"\(Status (\d+)\)")


@dataclass
class Trial:
    device: Path
    assumed: list[str] = field(default_factory=list)
    needs_source: str | None = None  # the build of an incremental, if it was not given
    may_miss_files: bool = False  # a shell installer ran on empty volumes
    outcome: Outcome = field(default=Outcome(False, "Not run"))
    printed: list[str] = field(default_factory=list)
    files: list[FileChange] = field(default_factory=list)
    partitions: list[PartitionChange] = field(default_factory=list)
    new_slot: str | None = None

    @property
    def status(self) -> int | None:
        """The update-binary's exit status. None if it failed without one."""
        found = _STATUS.search(self.outcome.summary)
        return int(found[1]) if found else (0 if self.outcome.success else None)


@dataclass(frozen=True)
class Watcher:
    """Is told of a trial while it runs."""

    on_ready: Callable[[Trial], None] = lambda _trial: None
    on_event: Emit = lambda _event: None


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
    with tempfile.TemporaryDirectory(prefix="edify-run-") as scratch:
        package = as_zip(path, Path(scratch, "package.zip"))
        trial = Trial(device or keep or Path(scratch, "device"))
        if device is None:
            assumed = make_device_like(trial.device, package, str(path), request)
            trial.assumed = list(assumed.lines())
            trial.needs_source = None if request.source else assumed.needs_build
            trial.may_miss_files = assumed.is_shell_installer and not request.source
        watcher.on_ready(trial)
        with VirtualDevice.open(trial.device, durable=bool(device or keep)) as opened:
            opened.recovery = request.spec.recovery.over(opened.recovery)
            opened.lacks_earlier_build = device is None and not request.source
            _run(trial, opened, package, str(path), request, watcher)
        yield trial


def _run(
    trial: Trial,
    device: VirtualDevice,
    package: Path,
    name: str,
    request: TrialRequest,
    watcher: Watcher,
) -> None:
    def on_event(event: Event) -> None:
        if isinstance(event, Printed) and len(trial.printed) < MAX_PRINTED_LINES:
            trial.printed.append(event.text)
        watcher.on_event(event)

    before = take_snapshot(device)
    trial.outcome = install_unsigned(
        device, package, name, CallbackConsole(on_event), request.options
    )
    after = take_snapshot(device, before)
    trial.files = list(file_changes(before, after))
    trial.partitions = list(partition_changes(before, after))
    trial.new_slot = after.slot if after.slot != before.slot else None
