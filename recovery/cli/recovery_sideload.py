"""`recovery sideload` waits for a package from adb."""

from pathlib import Path

import click

from recovery.address import Address
from recovery.boot import boot
from recovery.bootloader import obey
from recovery.cli.booting import Screen, exit_by, listen_option, run_options, screen_options
from recovery.cli.common import Command, device_option
from recovery.console import Console
from recovery.outcome import Outcome
from updater.device.bcb import read_bcb
from updater.device.opening import open_device
from updater.options import RunOptions


@click.command("sideload", cls=Command)
@device_option
@listen_option
@screen_options
@run_options
def command(
    device_folder: Path | None, listen: Address | None, screen: Screen, options: RunOptions
) -> None:
    """Wait for `adb sideload`, then verify and install the package.

    \b
    In another terminal:
      adb connect 127.0.0.1:5555
      adb -s 127.0.0.1:5555 sideload update.zip

    Both this command and adb exit with the install's result.
    """
    with open_device(device_folder) as device:

        def every_stage(console: Console) -> Outcome:
            while True:
                result = boot(device, console, options, ["--sideload_auto_reboot"], listen)
                obey(device, result.next)
                if not (result.outcome.success and read_bcb(device).arguments):
                    return result.outcome

        outcome = screen.show(device, every_stage)
    exit_by(outcome)
