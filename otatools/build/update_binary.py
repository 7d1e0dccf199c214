"""Reads the update-binary that --binary names."""

from pathlib import Path

from updater.base.sizes import format_size
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.bundled import MAX_SEARCHED_SIZE, is_aroma
from updater.package.kind import is_zip
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind
from updater.package.layout import UPDATE_BINARY


def read_updater(path: Path) -> bytes:
    """Reads a compiled updater from its own file, or from a package that has one."""
    if is_zip(path):
        with Archive.open(path) as archive:
            if is_aroma(archive.entries, archive.head) or UPDATE_BINARY not in archive.entries:
                raise PackageError(f"{path} has no edify updater as its {UPDATE_BINARY}")
            program = archive.head(UPDATE_BINARY, MAX_SEARCHED_SIZE + 1)
    else:
        with path.open("rb") as file:
            program = file.read(MAX_SEARCHED_SIZE + 1)
    if updater_kind(program[:HEADER_SIZE]) is not UpdaterKind.COMPILED:
        raise PackageError(
            f"the update-binary from {path} is no compiled (ELF) program, so it would not run the "
            "updater-script. Give a ROM or an OTA for the phone that has an edify script"
        )
    if len(program) > MAX_SEARCHED_SIZE:
        limit = format_size(MAX_SEARCHED_SIZE)
        raise PackageError(f"the update-binary from {path} is larger than the limit of {limit}")
    return program
