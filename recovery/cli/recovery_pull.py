"""`recovery pull`."""

from pathlib import Path

import click

from recovery.cli.common import Command, device_option
from recovery.cli.progress import progress_bar
from recovery.cli.raw_output import write_bytes
from updater.device.opening import open_device
from updater.device.transfer import contents, pull


@click.command("pull", cls=Command)
@device_option
@click.argument("source", metavar="SRC")
@click.argument("target", metavar="DEST")
def command(device_folder: Path | None, source: str, target: str) -> None:
    """Copy a file, a partition or a folder's contents from the device.

    With - as DEST, a file or partition goes to standard output.
    """
    with open_device(device_folder) as device:
        if target != "-":
            with progress_bar(source) as progress:
                pull(device, source, Path(target), progress)
            return
        with contents(device, source) as (_, _, chunks):
            for chunk in chunks:
                write_bytes(chunk)
