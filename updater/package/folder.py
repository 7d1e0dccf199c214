"""Which files of a folder belong in its zip. Checking, running and packing all ask here."""

import os
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

SETTINGS_FILE = "edify.toml"
# What tools leave in an author's folder, and private keys.
ALWAYS_LEFT_OUT = (
    *(SETTINGS_FILE, ".git*", ".pre-commit-config.yaml", ".vscode", ".venv", ".pytest_cache"),
    *("__pycache__", "__MACOSX", "**/.DS_Store", "*.pk8", "**/.*.edify-recovery.part"),
)


class FolderListing(NamedTuple):
    entries: dict[str, Path]  # by the name in the zip, sorted; an empty folder's ends in /
    left_out: list[str]


def list_folder(folder: Path, *skipped: Path, exclude: Iterable[str] = ()) -> FolderListing:
    """Symlinks are not followed. `exclude` holds patterns, and `skipped` resolved paths."""
    patterns = [pattern.strip("/").split("/") for pattern in (*ALWAYS_LEFT_OUT, *exclude)]
    entries, left_out = {}, []
    pending: list[tuple[Path, tuple[str, ...]]] = [(folder.resolve(), ())]
    while pending:
        path, parts = pending.pop()
        if path.is_symlink() or not path.is_dir():
            entries["/".join(parts)] = path
            continue
        count = len(pending)
        for child in path.iterdir():
            names = (*parts, child.name)
            if child in skipped or any(_matches(names, pattern) for pattern in patterns):
                left_out.append("/".join(names))
            else:
                pending.append((child, names))
        if parts and len(pending) == count:
            entries["/".join(parts) + "/"] = path
    in_order = sorted(entries.items(), key=lambda entry: os.fsencode(entry[1]))
    return FolderListing(dict(in_order), sorted(left_out))


def _matches(names: tuple[str, ...], pattern: list[str]) -> bool:
    """A pattern starts at the folder's top, or with **/ at any depth."""
    if pattern[0] == "**" and len(pattern) > 1:
        names, pattern = names[1 - len(pattern) :], pattern[1:]
    return len(names) == len(pattern) and all(map(fnmatchcase, names, pattern))
