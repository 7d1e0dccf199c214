"""A new package, from the files in templates/: those in `common`, then those of its kind.

A template's name spells a leading dot as `dot-`, and may end in `.in`, so that no tool of this
project takes it for its own.
"""

import re
from pathlib import Path

from updater.errors import UpdaterError
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY

KINDS = ("system", "firmware", "shell")

_TEMPLATES = Path(__file__).with_name("templates")
_SHELL_ONLY = re.compile(r"(?m)^(.*?) *# shell only\n")


def start_package(folder: Path, kind: str, updater: bytes | None = None) -> list[str]:
    """Returns the names of the files that it made. A new clone counts as an empty folder."""
    if folder.exists() and any(path.name != ".git" for path in folder.iterdir()):
        raise UpdaterError(f"{folder} is not empty; name a new folder")
    title = re.sub(r"[^\w .+-]", "_", folder.resolve().name)  # it goes inside a script's quotes
    files = {UPDATE_BINARY: updater or LAUNCHER}
    for source in _TEMPLATES / "common", _TEMPLATES / kind:
        for path in filter(Path.is_file, source.rglob("*")):
            name = path.relative_to(source).as_posix().replace("dot-", ".").removesuffix(".in")
            text = _SHELL_ONLY.sub(r"\1\n" * (kind == "shell"), path.read_text(encoding="utf-8"))
            files[name] = text.replace("@NAME@", title).encode()
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    (folder / UPDATE_BINARY).chmod(0o755)
    return sorted(files)
