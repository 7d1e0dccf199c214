"""`recovery pull` copies from a device."""

from pathlib import Path

import click

from recovery.cli.common import Command, device_option, say
from recovery.cli.progress import progress_bar
from recovery.cli.raw_output import write_bytes
from updater.device.base import Device
from updater.device.opening import open_device
from updater.device.transfer import contents, pull
from updater.device.virtual.marker import read_marker


@click.command(
    "pull", cls=Command, short_help="Copy a file, a folder or a partition from the device."
)
@device_option
@click.argument("source", metavar="SRC")
@click.argument("target", metavar="DEST")
def command(device_folder: Path | None, source: str, target: str) -> None:
    """Copy a file, a partition or a folder's contents from the device.

    With - as DEST, a file or partition goes to standard output.
    """
    with open_device(device_folder) as device:
        _warn_of_marker(device, source)
        if target.endswith("/"):
            Path(target).mkdir(parents=True, exist_ok=True)
        if target != "-":
            with progress_bar(source) as progress:
                pull(device, source, Path(target), progress)
            return
        with contents(device, source) as (_, _, chunks):
            for chunk in chunks:
                write_bytes(chunk)


def _warn_of_marker(device: Device, source: str) -> None:
    if not (name := device.partition_at(source)):
        return
    with device.open_partition(name) as partition:
        is_marked = read_marker(partition)
    if is_marked:
        say(
            f"warning: the files of {name} are in the virtual device's own file system, and the "
            "partition's bytes hold only a marker. To copy the files, pull its mount point",
            err=True,
        )
