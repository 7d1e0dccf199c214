"""`recovery install` hands a file of this machine to recovery."""

from pathlib import Path

import click

from recovery.cli.booting import Screen, exit_by, run_options, screen_options
from recovery.cli.common import INPUT_FILE, Command, device_option
from recovery.console import Console
from recovery.events import Printed
from recovery.outcome import Outcome
from recovery.standby import started_early
from updater.base.host_io import reuse_buffers
from updater.options import RunOptions


@click.command("install", cls=Command)
@device_option
@screen_options
@run_options
@click.option("--wipe_cache", is_flag=True, help="Wipe /cache once the install has succeeded.")
@click.option("--show_text", is_flag=True, help="Keep the result on screen, with the menu.")
@click.argument("package", type=INPUT_FILE)
def command(
    device_folder: Path | None,
    screen: Screen,
    options: RunOptions,
    wipe_cache: bool,
    show_text: bool,
    package: Path,
) -> None:
    """Install a signed package, as a phone's main system would.

    PACKAGE is a file of this machine. It is handed to recovery through the BCB, and the device
    boots until its main system would run.
    """
    reuse_buffers()
    arguments = ["--wipe_cache"] * wipe_cache + ["--show_text"] * show_text
    with started_early():
        outcome = _install(device_folder, screen, options, package, arguments)
    exit_by(outcome)


def _install(
    folder: Path | None, screen: Screen, options: RunOptions, package: Path, arguments: list[str]
) -> Outcome:
    # These load on one core while the updater does on another.
    from recovery.requests import carry_out, request_install
    from updater.device.opening import open_device

    with open_device(folder) as device:

        def install(console: Console) -> Outcome:
            if console.interactive:
                console.emit(Printed(f"Copying {package.name} to the device..."))
            # Only now: a screen that cannot be opened must leave no request behind.
            request_install(device, package, arguments)
            return carry_out(device, console, options)

        return screen.show(device, install)
