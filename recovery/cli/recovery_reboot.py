"""`recovery reboot`."""

from pathlib import Path

import click

from recovery.bootloader import power_cycle
from recovery.cli.booting import Screen, exit_by, run_options, screen_options
from recovery.cli.common import Command, device_option, say
from updater.device.opening import open_device
from updater.options import RunOptions


@click.command("reboot", cls=Command)
@device_option
@screen_options
@run_options
def command(device_folder: Path | None, screen: Screen, options: RunOptions) -> None:
    """Switch the device off and on.

    The bootloader starts recovery for as long as the BCB asks for it, and then picks a slot.
    """
    with open_device(device_folder) as device:
        outcome = screen.show(device, lambda console: power_cycle(device, console, options))
        if outcome is None and screen.kind != "json":
            say("The main system is running" + (f" in slot {device.slot}" if device.slot else ""))
    exit_by(outcome)
