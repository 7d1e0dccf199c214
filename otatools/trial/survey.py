"""A look through a package's scripts and programs, for signs of the phone that it is meant for."""

import posixpath
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

from edify.text import to_text
from updater.base.elf import elf_architecture
from updater.base.sizes import MIB
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT

MAX_SURVEYED_ENTRIES = 200
MAX_SURVEYED_TEXT = MIB
MAX_SURVEYED_IN_ALL = 4 * MIB

_SURVEYED_SUFFIXES = ("", ".sh", ".prop", ".bin", ".so", ".txt")
_OPENS_THE_ZIP = re.compile(r"\$\{?[3@*]|\.zip|unzip|shift")
_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)


@dataclass
class Survey:
    name: str  # of the package's file
    sizes: dict[str, int]  # of every entry
    scripts: dict[str, str] = field(default_factory=dict)  # by entry, without their comments
    notes: dict[str, str] = field(default_factory=dict)  # .prop and .txt files at the top
    cpus: set[str] = field(default_factory=set)  # of its programs, but for the update-binary
    updater_cpu: str | None = None

    @cached_property
    def text(self) -> str:
        return "\n".join(self.scripts.values())

    def leave_out_unreachable_scripts(self) -> None:
        """A shell installer that never looks at its zip runs none of the other scripts."""
        own = self.scripts.get(UPDATE_BINARY)
        if own is not None and not _OPENS_THE_ZIP.search(own):
            self.scripts = {UPDATE_BINARY: own}

    def says(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.text, re.MULTILINE))


def survey(archive: Archive) -> Survey:
    sizes = {name: entry.size for name, entry in archive.entries.items() if entry.size}
    found = Survey(posixpath.basename(archive.name.rstrip("/")), sizes)
    names = [name for name in sizes if _suffix(name) in _SURVEYED_SUFFIXES]
    names.sort(key=lambda name: (not name.startswith("META-INF/"), name.count("/")))
    for name in names[:MAX_SURVEYED_ENTRIES]:
        with suppress(PackageError):  # a damaged entry, which the run reports if it needs it
            _look_at(found, archive, name)
    return found


def _look_at(found: Survey, archive: Archive, name: str) -> None:
    head, suffix = next(archive.chunks(name), b""), _suffix(name)
    if cpu := elf_architecture(head):
        if name == UPDATE_BINARY:
            found.updater_cpu = cpu
        else:
            found.cpus.add(cpu)
    # Scripts below system/ are for the main system to run.
    elif found.sizes[name] <= MAX_SURVEYED_TEXT and not name.startswith("system/"):
        is_script = suffix == ".sh" or head.startswith(b"#!") or name == UPDATER_SCRIPT
        is_note = suffix in (".prop", ".txt") and "/" not in name
        held = sum(map(len, (*found.scripts.values(), *found.notes.values())))
        if (is_script or is_note) and held + found.sizes[name] <= MAX_SURVEYED_IN_ALL:
            text = _COMMENT.sub("", to_text(archive.read(name, MAX_SURVEYED_TEXT)))
            (found.scripts if is_script else found.notes)[name] = text.replace("\r\n", "\n")


def _suffix(name: str) -> str:
    return posixpath.splitext(name)[1]
