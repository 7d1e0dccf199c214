"""`recovery request` asks recovery for work through the BCB."""

from pathlib import Path

import click

from edify.text import printable
from recovery.arguments import parse_arguments
from recovery.cli.booting import ANDROID_ARGUMENTS, Screen, exit_by, run_options, screen_options
from recovery.cli.common import Command, device_option
from recovery.console import Console
from recovery.outcome import Outcome
from recovery.requests import carry_out, request
from updater.device.opening import open_device
from updater.options import RunOptions


@click.command("request", cls=Command, context_settings=ANDROID_ARGUMENTS)
@device_option
@screen_options
@run_options
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def command(
    device_folder: Path | None, screen: Screen, options: RunOptions, arguments: tuple[str, ...]
) -> None:
    """Restart into recovery, as a main system would.

    ARGUMENTS are those of `recovery boot`, such as --wipe_data or --sideload, and are handed over
    through the BCB. With none, recovery opens its menu.
    """
    if complaints := parse_arguments(arguments).complaints:
        raise click.UsageError(printable("\n".join(complaints)))
    with open_device(device_folder) as device:

        def restart(console: Console) -> Outcome:
            request(device, arguments or ["--show_text"])
            return carry_out(device, console, options)

        outcome = screen.show(device, restart)
    exit_by(outcome)
