"""`recovery push` copies to a device."""

from pathlib import Path

import click

from recovery.cli.common import Command, device_option
from recovery.cli.progress import progress_bar
from updater.device.opening import open_device
from updater.device.transfer import push


@click.command("push", cls=Command)
@device_option
@click.argument("source", type=click.Path(exists=True, path_type=Path), metavar="SRC")
@click.argument("target", metavar="DEST")
def command(device_folder: Path | None, source: Path, target: str) -> None:
    """Copy a file, or a folder's contents, to the device.

    DEST is a path on the device, whose volume is mounted and whose parents are made, or a
    partition such as /dev/block/by-name/boot. A partition also takes an Android sparse image.
    """
    with open_device(device_folder) as device, progress_bar(target) as progress:
        device.forget_last_boot()
        push(device, source, target, progress)
