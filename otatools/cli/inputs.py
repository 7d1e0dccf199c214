"""Reads the small files that options name, such as an fstab."""

from pathlib import Path

from updater.base.sizes import format_size
from updater.device.files import MAX_SMALL_FILE
from updater.errors import UpdaterError


def read_input(path: Path) -> bytes:
    """The file may be a pipe, as `<(...)` gives."""
    with path.open("rb") as stream:
        data = stream.read(MAX_SMALL_FILE + 1)
    if len(data) > MAX_SMALL_FILE:
        raise UpdaterError(f"{path} is larger than the limit of {format_size(MAX_SMALL_FILE)}")
    return data
