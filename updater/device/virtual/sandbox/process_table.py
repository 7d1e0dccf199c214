"""The sandbox's processes as /proc/PID shows them, for `ps` and for scripts that read it.

Process 1 is bubblewrap, whose command line names host paths. It stands for the program's parent.
"""

import contextlib
import os
import posixpath
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from edify.text import to_text
from updater.device.virtual.sandbox.entry import PathEntry

_INHERITED = "fd", "mounts", "exe"  # alike enough in every process to be the caller's own
FILES = "cmdline", "stat", *_INHERITED
_NAME_LENGTH = 15
_OTHER_STAT_FIELDS = " 0" * 49


def members(pid_namespace: str) -> Iterator[Path]:
    """The host's /proc folder of each. It is held open, so a pid that is used again is not read."""
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:  # gone, or another's
            descriptor = os.open(f"/proc/{pid}", os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            if os.readlink("ns/pid", dir_fd=descriptor) == pid_namespace:
                yield Path(f"/proc/self/fd/{descriptor}")


class ProcessTable:
    """As it is at one moment."""

    def __init__(self, caller_pid: int, parent: Sequence[str]) -> None:
        self._command_lines: dict[str, str] = {}
        for folder in members(os.readlink(f"/proc/{caller_pid}/ns/pid")):
            with contextlib.suppress(OSError):  # gone
                pid = _own_pid(folder)
                self._command_lines[pid] = to_text((folder / "cmdline").read_bytes())
        self._command_lines["1"] = "".join(f"{word}\0" for word in parent)

    def pids(self) -> list[str]:
        return list(self._command_lines)

    def entry(self, pid: str, name: str = "") -> PathEntry | None:
        """A process's folder, or a file in it."""
        if (command_line := self._command_lines.get(pid)) is None:
            return None
        path = f"/proc/{pid}/{name}"
        if not name:
            return PathEntry(f"/proc/{pid}", stat.S_IFDIR, 0o555)
        if name == "cmdline":
            return PathEntry.of_text(path, command_line, 0o444)
        if name == "stat":
            program = posixpath.basename(command_line.partition("\0")[0])[:_NAME_LENGTH]
            return PathEntry.of_text(path, f"{pid} ({program}) S{_OTHER_STAT_FIELDS}\n", 0o444)
        return PathEntry.of_link(path, f"/proc/self/{name}") if name in _INHERITED else None


def _own_pid(folder: Path) -> str:
    """The number by which a process of the sandbox knows itself."""
    numbers = (folder / "status").read_bytes().partition(b"\nNSpid:")[2].partition(b"\n")[0]
    return numbers.rpartition(b"\t")[2].decode()
