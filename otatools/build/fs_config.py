"""Reads owners and modes from filesystem_config.txt. Those of the PC's files mean nothing.

A line is `PATH UID GID MODE [selabel=LABEL] [capabilities=BITS]`, with the mode in octal.
"""

import posixpath
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from otatools.build.errors import BuildError
from otatools.build.tree import FOLDER, Item, Tree
from updater.device.files import FileType

ROOT, SHELL = 0, 2000

_LINE = re.compile(
    r"(?P<path>.*?)[ \t]++(?P<uid>[0-9]{1,9})\s++(?P<gid>[0-9]{1,9})\s++(?P<mode>[0-7]{1,6})"
    r"(?:\s++selabel=(?P<label>\S++)|\s++capabilities=(?P<bits>0x[0-9a-fA-F]{1,16}|[0-9]{1,19}))*"
)
_PROGRAMS = re.compile(r"[^/]+/(?:vendor/)?x?bin(?:/.*)?", re.DOTALL)
_RAMDISK_PROGRAMS = re.compile(r"init[^/]*|sbin(?:/.*)?", re.DOTALL)


class Ownership(NamedTuple):
    uid: int
    gid: int
    mode: int
    label: str = ""
    capabilities: int = 0


def config_path(name: str) -> str:
    """Finds the config of a partition, or of the ramdisk in `boot`."""
    return f"META/{'' if name == 'system' else name + '_'}filesystem_config.txt"


def read_ownership(
    tree: Tree, config: str, top: str, items: Mapping[str, Item]
) -> dict[str, Ownership]:
    """Reads the owners of `items`, and as "" of their folder, which `config` calls `top`."""
    stated = _parse(tree.lines(config), f"{config} of {tree.path}")
    found: dict[str, Ownership] = {}
    for relative, item in {"": FOLDER, **items}.items():
        path = f"{top}/{relative}".strip("/")
        ownership = stated.get(path) or (None if relative else stated.get(""))
        parent = found.get(posixpath.dirname(relative))
        found[relative] = ownership or _default(path, item, parent.label if parent else "")
    return found


def format_ownership(top: str, ownerships: Mapping[str, Ownership]) -> bytes:
    lines = []
    for relative, one in ownerships.items():
        path = f"{top}/{relative}".strip("/")
        label = f" selabel={one.label}" if one.label else ""
        if not set(path) & set("\r\n"):  # such a name gets the defaults
            bits = f"capabilities={one.capabilities:#x}"
            lines.append(f"{path} {one.uid} {one.gid} {one.mode:o}{label} {bits}\n")
    return "".join(lines).encode(errors="surrogateescape")


def _parse(lines: Iterable[str], origin: str) -> dict[str, Ownership]:
    stated = {}
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        found = _LINE.fullmatch(line.rstrip())
        if not found:
            raise BuildError(
                f"line {number} of {origin} is {line[:200]!r}; write "
                "'PATH UID GID MODE [selabel=LABEL] [capabilities=0xBITS]'"
            )
        bits = found["bits"] or "0"
        stated[found["path"].lstrip().strip("/")] = Ownership(
            int(found["uid"]),
            int(found["gid"]),
            int(found["mode"], 8) & 0o7777,
            found["label"] or "",
            int(bits, 16 if "x" in bits else 10),
        )
    return stated


def _default(path: str, item: Item, label: str) -> Ownership:
    if _PROGRAMS.fullmatch(path):
        return Ownership(ROOT, SHELL, 0o755, label)
    if _RAMDISK_PROGRAMS.fullmatch(path):
        return Ownership(ROOT, ROOT, 0o750, label)
    return Ownership(ROOT, ROOT, 0o755 if item.type is FileType.DIRECTORY else 0o644, label)
