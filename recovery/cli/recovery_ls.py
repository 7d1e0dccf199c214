"""`recovery ls` lists a device's files."""

import stat
from dataclasses import asdict
from pathlib import Path

import click

from recovery.cli.common import Command, device_option, json_option, say, say_json
from updater.device.files import FileInfo, FileType
from updater.device.opening import open_device
from updater.device.transfer import listing

_TYPE_LETTERS = {FileType.FILE: "-", FileType.DIRECTORY: "d", FileType.SYMLINK: "l"}


@click.command(
    "ls", cls=Command, short_help="List the device's files, with their owners and modes."
)
@device_option
@click.option("-R", "--recursive", is_flag=True, help="List everything below PATH.")
@json_option
@click.argument("path", default="/")
def command(device_folder: Path | None, recursive: bool, as_json: bool, path: str) -> None:
    """List the device's files, with owners, modes, labels and capabilities."""
    with open_device(device_folder) as device:
        entries = list(listing(device, path, recursive))
    if as_json:
        say_json([{"path": entry, **asdict(info)} for entry, info in entries])
    else:
        for entry, info in entries:
            say(_line(entry, info).replace("\n", "\\n"))


def _line(path: str, info: FileInfo) -> str:
    mode = _TYPE_LETTERS.get(info.type, "?") + stat.filemode(info.mode)[1:]
    line = f"{mode} {info.uid:>5} {info.gid:>5} {info.size:>11} {path}"
    if info.link:
        line += f" -> {info.link}"
    if info.label:
        line += f"  {info.label}"
    return f"{line}  capabilities={info.capabilities:#x}" if info.capabilities else line
