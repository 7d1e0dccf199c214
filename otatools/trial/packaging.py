"""A script or a folder as the zip that recovery needs."""

from collections.abc import Collection
from pathlib import Path

from updater.check.package import read_script
from updater.device.virtual.state import image_name
from updater.package.folder import list_folder
from updater.package.kind import is_zip
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT
from updater.package.zip_writer import ZipWriter, add_entries


def as_zip(path: Path, spare: Path, exclude: Collection[str] = ()) -> Path:
    """Returns the zip itself, or one made at `spare`. That gets our updater if it has none.

    A virtual device that was kept in the folder is left out.
    """
    if is_zip(path):
        return path
    entries = {}
    if path.is_dir():
        skipped = spare.resolve().parent, *kept_devices(path)
        entries = list_folder(path, *skipped, exclude=exclude).entries
    with spare.open("wb") as stream, ZipWriter(stream) as writer:
        add_entries(writer, entries, compress=False)
        if not path.is_dir():
            writer.add(UPDATER_SCRIPT, read_script(path), stored=True)
        if UPDATER_SCRIPT in writer.entries and UPDATE_BINARY not in writer.entries:
            writer.add(UPDATE_BINARY, LAUNCHER, mode=0o755)
    return spare


def kept_devices(folder: Path) -> list[Path]:
    return [image.parent.parent for image in folder.resolve().glob(f"*/{image_name('misc')}")]
