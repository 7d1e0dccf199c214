"""`recovery demo`."""

import contextlib
import shlex
from pathlib import Path

import click

from otatools.demo import prepare_demo
from recovery.cli.booting import Screen, exit_by, screen_options
from recovery.cli.common import ANY_PATH, Command, say
from recovery.requests import carry_out, request_install
from updater.base.atomic_output import scratch_folder
from updater.device.opening import open_device
from updater.options import RunOptions


@click.command("demo", cls=Command)
@screen_options
@click.argument("folder", type=ANY_PATH, required=False)
def command(screen: Screen, folder: Path | None) -> None:
    """Install a demo package on a new virtual device, on screen.

    The key, the device and the signed package are kept in FOLDER if one is given, and thrown away
    if not.
    """
    with contextlib.ExitStack() as stack:
        place = folder or stack.enter_context(scratch_folder())
        device_folder, package = prepare_demo(place)
        device = stack.enter_context(open_device(device_folder))
        request_install(device, package)
        outcome = screen.show(device, lambda console: carry_out(device, console, RunOptions()))
    exit_by(outcome)
    if screen.kind != "json":
        say(
            f"\nLook at the result: recovery ls -d {shlex.quote(str(device_folder))} -R /system"
            if folder
            else "\nTo keep the key, the device and the package: recovery demo FOLDER"
        )
