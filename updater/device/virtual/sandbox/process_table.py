"""The sandbox's processes as /proc/PID shows them, for `ps` and for scripts that read it.

Process 1 is bubblewrap, whose command line names host paths. It stands for the program's parent.
"""

import contextlib
import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from edify.text import to_text
from updater.device.files import is_below
from updater.device.virtual.sandbox.stage import BUSYBOX, EMULATORS, SHELL, TOOL_SCRIPT

TEXT_FILES = "cmdline", "comm", "stat", "status"
_NAME_LENGTH = 15
_OTHER_STAT_FIELDS = " 0" * 48
_MAPPED_FILE = re.compile(r" /.*$", re.MULTILINE)


@dataclass(frozen=True)
class Process:
    """Shows a process as it would be with no emulator or shell in front of its program."""

    pid: str  # as it knows itself
    argv: Sequence[str]
    program: str  # a place on the stage, of which only the last name counts for the device's own
    host_pid: int | None = None

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Takes the host's /proc folder of a process."""
        argv = to_text((folder / "cmdline").read_bytes()).split("\0")[:-1]
        program = os.readlink(folder / "exe")
        if is_below(program, EMULATORS) and len(argv) > 3:
            _, _, name, program, *arguments = argv
            argv = [name, *arguments]
        elif argv[1:2] == [TOOL_SCRIPT]:
            argv = argv[2:]
        pids = status_field(folder, "NSpid").split()
        return cls(pids[-1], argv, program, int(pids[0]))

    @property
    def is_ours(self) -> bool:
        return self.program in (BUSYBOX, SHELL)

    def text(self, name: str) -> str:
        """Returns the contents of one of TEXT_FILES."""
        short = posixpath.basename(self.argv[0] if self.argv else "")[:_NAME_LENGTH]
        parent = 0 if self.host_pid is None else self._parent()
        ids = "Uid:\t0\t0\t0\t0\nGid:\t0\t0\t0\t0\n"
        return {
            "cmdline": "".join(f"{word}\0" for word in self.argv),
            "comm": f"{short}\n",
            "stat": f"{self.pid} ({short}) S {parent}{_OTHER_STAT_FIELDS}\n",
            "status": f"Name:\t{short}\nState:\tS\nPid:\t{self.pid}\nPPid:\t{parent}\n{ids}",
        }[name]

    def _parent(self) -> int:
        with contextlib.suppress(OSError):  # gone
            parent = status_field(f"/proc/{self.host_pid}", "PPid")
            return int(status_field(f"/proc/{parent}", "NSpid").split()[-1])
        return 1


def status_field(folder: str | Path, field: str) -> str:
    """Takes the host's /proc folder of a process, and returns a line of its `status`."""
    report = Path(folder, "status").read_bytes()
    return report.partition(f"\n{field}:\t".encode())[2].partition(b"\n")[0].decode()


def memory_map(host_pid: int) -> str:
    """Gives the text of /proc/PID/maps, which an emulator needs, without the host's file names."""
    return _MAPPED_FILE.sub("", to_text(Path(f"/proc/{host_pid}/maps").read_bytes()))


def members(pid_namespace: str) -> Iterator[Path]:
    """Yields each one's /proc folder, held open so that a pid used again is not read."""
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        try:
            if os.readlink(f"/proc/{pid}/ns/pid") != pid_namespace:  # as most are
                continue
            descriptor = os.open(f"/proc/{pid}", os.O_RDONLY | os.O_DIRECTORY)
        except OSError:  # gone, or another user's
            continue
        try:
            with contextlib.suppress(OSError):
                if os.readlink("ns/pid", dir_fd=descriptor) == pid_namespace:
                    yield Path(f"/proc/self/fd/{descriptor}")
        finally:
            os.close(descriptor)


def processes(caller_pid: int, parent: Sequence[str]) -> dict[str, Process]:
    """Returns the processes beside the caller at this moment, by pid."""
    found = {}
    for folder in members(os.readlink(f"/proc/{caller_pid}/ns/pid")):
        with contextlib.suppress(OSError):  # gone
            process = Process.read(folder)
            found[process.pid] = process
    return {**found, "1": Process("1", parent, BUSYBOX)}
