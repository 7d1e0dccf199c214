"""The commands that boot recovery share these options, this screen and this exit status."""

import contextlib
import functools
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import click

from recovery.address import Address, parse_address
from recovery.cli.common import Callback, say
from recovery.console import Console
from recovery.outcome import Outcome
from recovery.settings import VIEWS, configured_view
from recovery.ui.run import run_with_console
from updater.device.base import Device
from updater.device.bcb import read_bcb
from updater.device.program import KEY_NAMES, parse_keys
from updater.options import RunOptions, read_stubs

T = TypeVar("T")

ANDROID_ARGUMENTS = {"ignore_unknown_options": True}


@dataclass(frozen=True)
class Screen:
    kind: str | None
    verbose: bool

    def show(self, device: Device, work: Callable[[Console], T]) -> T:
        buttons = [] if device.is_virtual else sorted(Path("/dev/input").glob("event*"))
        kind = self.kind or configured_view(device)
        try:
            return run_with_console(kind, work, verbose=self.verbose, input_devices=buttons)
        except (KeyboardInterrupt, SystemExit):
            mention_unfinished_work(device)
            raise


def mention_unfinished_work(device: Device) -> None:
    """A real device goes on by itself at its next start. A virtual one has to be told to."""
    from recovery.bootloader import starts_recovery

    with contextlib.suppress(OSError):  # the terminal may be gone
        if device.is_virtual and starts_recovery(read_bcb(device)):
            reboot = f"recovery reboot -d {shlex.quote(str(device.folder))}"
            say(f"The BCB still holds this request. To carry on with it: {reboot}", err=True)


def listen_option(function: Callback) -> Callback:
    """Adds --listen, passed as `listen: Address | None`."""
    return click.option(
        "--listen",
        type=parse_address,
        metavar="HOST:PORT",
        help=f"Where adb connects to sideload (default: {Address()}). Port 0 takes any free one.",
    )(function)


def screen_options(function: Callback) -> Callback:
    """Adds --ui and --verbose, passed as `screen: Screen`."""

    @click.option(
        "--ui",
        type=click.Choice(VIEWS),
        help="The view (default: full on a terminal, else plain).",
    )
    @click.option("--json", "as_json", is_flag=True, help="The same as --ui json.")
    @click.option("-v", "--verbose", is_flag=True, help="Show the log as well.")
    @functools.wraps(function)
    def with_screen(ui: str | None, as_json: bool, verbose: bool, **others: Any) -> None:
        function(screen=Screen("json" if as_json else ui, verbose), **others)

    return with_screen


def run_options(function: Callback) -> Callback:
    """Adds every option that changes how a package runs, passed as `options: RunOptions`."""
    return click.option(
        "--builtin-updater",
        is_flag=True,
        help="On a real device, use our updater in place of the package's compiled one.",
    )(trace_option(package_options(function)))


def trace_option(function: Callback) -> Callback:
    """Adds --trace, above `package_options`."""
    summary = "Show each call, with its arguments and result."
    return click.option("--trace", is_flag=True, help=summary)(function)


def package_options(function: Callback) -> Callback:
    """Adds those of `run_options` that need neither a screen nor a real device."""

    @click.option(
        "--stub",
        "stubs",
        multiple=True,
        metavar="NAME[=VALUE]",
        help='Stand in for a vendor function, which then returns VALUE (default: "t").',
    )
    @click.option(
        "--skip-programs",
        is_flag=True,
        help="Go on past programs that cannot run here, and list them.",
    )
    @click.option(
        "--program-time-limit",
        type=click.FloatRange(0, 7 * 24 * 3600, min_open=True),
        metavar="SECONDS",
        help="How long each of the package's programs may run.",
    )
    @click.option(
        "--keys",
        type=parse_keys,
        metavar="KEY,...",
        help=f"Answer an installer's questions with these keys: {', '.join(KEY_NAMES)}.",
    )
    @click.option(
        "--choose",
        "choices",
        multiple=True,
        metavar="TITLE[=0]",
        help="Tick, untick or pick an item of an AROMA installer. May be repeated.",
    )
    @click.option(
        "--updater",
        type=click.Choice(["builtin", "package"]),
        help="Run the script with our updater, or with the package's own compiled one.",
    )
    @functools.wraps(function)
    def with_options(
        stubs: tuple[str, ...],
        skip_programs: bool,
        program_time_limit: float | None,
        keys: tuple[str, ...] | None,
        choices: tuple[str, ...],
        updater: str | None,
        trace: bool = False,
        builtin_updater: bool = False,
        **others: Any,
    ) -> None:
        if updater == "package" and (stubs or choices or trace or builtin_updater):
            raise click.UsageError(
                "--stub, --choose, --trace and --builtin-updater need our updater: drop "
                "--updater package"
            )
        options = RunOptions(
            read_stubs(stubs),
            skip_programs,
            program_time_limit,
            trace,
            builtin_updater or updater == "builtin",
            package_updater=updater == "package",
            keys=keys or (),
            choices=choices,
        )
        function(options=options, **others)

    return with_options


def exit_by(outcome: Outcome | None) -> None:
    if outcome and not outcome.success:
        raise SystemExit(1)
