"""`edify run`."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import click

from otatools.authoring.running import for_existing_device, trial_request
from otatools.authoring.settings import EVERY_PHONE, Settings
from otatools.cli.painting import paint_report, paint_verdict
from otatools.cli.settings_options import FindSettings, config_options, recovery_options
from otatools.phones.reading import STOCK_PHONES, read_phone
from otatools.trial import report
from otatools.trial.prepare import TrialRequest
from otatools.trial.result import Trial
from otatools.trial.run import Watcher, try_package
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
from updater.errors import PackageError, UpdaterError, describe
from updater.options import RunOptions
from updater.releases import RecoveryBuild


class _RunCommand(Command):
    def failure_json(self, error: click.ClickException, json_format: str) -> dict[str, object]:
        trial = Trial.not_run(error.format_message(), isinstance(error.__cause__, PackageError))
        return super().failure_json(error, json_format) | report.as_json(trial)


@click.command("run", cls=_RunCommand)
@click.argument("path", metavar="SCRIPT|FOLDER|ZIP", type=click.Path(exists=True, path_type=Path))
@device_option
@click.option("--keep", type=ANY_PATH, metavar="DIR", help="Keep the device that is made, in DIR.")
@click.option(
    "--phone",
    metavar="NAME|FILE|all",
    help=f"Run on a stock phone ({', '.join(STOCK_PHONES)}), on one from a TOML file, or on each "
    "stock phone in turn.",
)
@prop_option
@source_option
@recovery_options
@trace_option
@package_options
@config_options
@click.option("--full", is_flag=True, help="List every assumption and every change.")
@click.option("-v", "--verbose", is_flag=True, help="Show the log as well.")
@json_option
def command(
    path: Path,
    device_folder: Path | None,
    keep: Path | None,
    phone: str | None,
    props: dict[str, str],
    source: Path | None,
    recovery: RecoveryBuild,
    options: RunOptions,
    find_settings: FindSettings,
    full: bool,
    verbose: bool,
    as_json: bool,
) -> None:
    """Install a package with no signature, and say what it changed.

    With no -d or --phone, it runs on a throwaway phone that is worked out from the package. Exits
    with 1 if the install fails, and shows the "Status N" that a phone would; or if something that
    cannot be simulated left the verdict unknown.
    """
    if device_folder and (keep or phone or props or source):
        raise click.UsageError(
            f"--keep, --phone, --prop and --source shape a new device, and {device_folder} (from "
            "-d or $RECOVERY_DEVICE) is used as it is"
        )
    saved = for_existing_device(find_settings(path)) if device_folder else find_settings(path)
    settings = saved.under(Settings(None, recovery.android, recovery.kind, phone, properties=props))
    request = trial_request(settings, options, source)
    if settings.file and not as_json:
        say(f"Settings from {settings.file}")
    if settings.phone == EVERY_PHONE:
        raise SystemExit(0 if _run_on_each_phone(path, request, keep, as_json) else 1)
    view = _View(full, verbose)
    watcher = Watcher() if as_json else Watcher(view.on_ready, view.on_event, view.on_retry)
    with try_package(path, request, watcher, device=device_folder, keep=keep) as trial:
        if as_json:
            say_json(report.as_json(trial))
        else:
            view.print(report.ending(trial, full=full), paint_report)
    exit_by(trial.outcome)


def _run_on_each_phone(path: Path, request: TrialRequest, keep: Path | None, as_json: bool) -> bool:
    """Returns whether it succeeded on all of them."""
    trials, width = {}, max(map(len, STOCK_PHONES))
    if not as_json:
        say(f"{'Phone':<{width}}  Verdict  Result")
    for name in STOCK_PHONES:
        on_phone, folder = replace(request, phone=read_phone(name)), keep and keep / name
        try:
            with try_package(path, on_phone, Watcher(), keep=folder) as trial:
                trials[name] = trial
        except UpdaterError as error:
            trials[name] = Trial.not_run(describe(error), isinstance(error, PackageError))
        if not as_json:
            say(report.table_row(name, trials[name], width), paint=paint_verdict)
    if as_json:
        say_json([report.as_json(trial) | {"phone": name} for name, trial in trials.items()])
    return all(trial.outcome.success for trial in trials.values())


class _View:
    """Shows lines as they come, with a progress bar below them on a terminal."""

    def __init__(self, full: bool, verbose: bool) -> None:
        self._full = full
        self._verbose = verbose
        self._bar = ExitStack()
        self._show: Callable[[float], None] | None = None

    def on_ready(self, trial: Trial) -> None:
        self.print(report.assumptions(trial.assumed, full=self._full))

    def on_retry(self, phone: str) -> None:
        self.print([f"The phone was a guess, and that did not work. Trying {phone}."])

    def on_event(self, event: Event) -> None:
        if isinstance(event, Printed) or (self._verbose and isinstance(event, Logged)):
            self.print([event.text])
        elif isinstance(event, Progress):
            self._show = self._show or self._bar.enter_context(progress_bar("Installing"))
            self._show(event.fraction)

    def print(self, lines: Iterable[str], paint: Callable[[str], str] | None = None) -> None:
        self._bar.close()
        self._show = None
        for line in lines:
            say(line, paint=paint)
