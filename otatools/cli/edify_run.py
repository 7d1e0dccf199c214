"""`edify run`."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

import click

from otatools.cli.releases import recovery_options
from otatools.trial import report
from otatools.trial.prepare import TrialRequest
from otatools.trial.run import Trial, Watcher, try_package
from recovery.cli.booting import exit_by, package_options, trace_option
from recovery.cli.common import (
    ANY_PATH,
    Command,
    device_option,
    json_option,
    prop_option,
    say,
    say_json,
    source_option,
)
from recovery.cli.progress import progress_bar
from recovery.events import Event, Logged, Printed, Progress
from updater.device.virtual.spec import DeviceSpec
from updater.options import RunOptions
from updater.releases import RecoveryBuild


@click.command("run", cls=Command)
@click.argument("path", metavar="SCRIPT|FOLDER|ZIP", type=click.Path(exists=True, path_type=Path))
@device_option
@click.option("--keep", type=ANY_PATH, metavar="DIR", help="Keep the device that is made, in DIR.")
@prop_option
@source_option
@recovery_options
@trace_option
@package_options
@click.option("--full", is_flag=True, help="List every assumption and every change.")
@click.option("-v", "--verbose", is_flag=True, help="Show the log as well.")
@json_option
def command(
    path: Path,
    device_folder: Path | None,
    keep: Path | None,
    props: dict[str, str],
    source: Path | None,
    recovery: RecoveryBuild,
    options: RunOptions,
    full: bool,
    verbose: bool,
    as_json: bool,
) -> None:
    """Install a package with no signature, and say what it changed.

    With no -d, it runs on a throwaway device that is worked out from the package. Exits with 1 if
    the install fails, and shows the "Status N" that a phone would.
    """
    if device_folder and (keep or props or source):
        raise click.UsageError(
            f"--keep, --prop and --source shape a new device, and {device_folder} (from -d or "
            "$RECOVERY_DEVICE) is used as it is"
        )
    request = TrialRequest(DeviceSpec(properties=props, recovery=recovery), source, options)
    view = _View(full, verbose)
    watcher = Watcher() if as_json else Watcher(view.on_ready, view.on_event)
    with try_package(path, request, watcher, device=device_folder, keep=keep) as trial:
        if as_json:
            say_json(report.as_json(trial))
        else:
            view.print(report.ending(trial, full=full))
    exit_by(trial.outcome)


class _View:
    """Lines as they come, with a progress bar below them on a terminal."""

    def __init__(self, full: bool, verbose: bool) -> None:
        self._full = full
        self._verbose = verbose
        self._bar = ExitStack()
        self._show: Callable[[float], None] | None = None

    def on_ready(self, trial: Trial) -> None:
        self.print(report.assumptions(trial.assumed, full=self._full))

    def on_event(self, event: Event) -> None:
        if isinstance(event, Printed) or (self._verbose and isinstance(event, Logged)):
            self.print([event.text])
        elif isinstance(event, Progress):
            self._show = self._show or self._bar.enter_context(progress_bar("Installing"))
            self._show(event.fraction)

    def print(self, lines: Iterable[str]) -> None:
        self._bar.close()
        self._show = None
        for line in lines:
            say(line)
