"""The compiled programs that have been put on the stage, and the launches that are under way."""

import filecmp
import mmap
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from updater.base.elf import host_architectures
from updater.base.host_io import read_chunks
from updater.device.virtual.sandbox.busybox import shell_that_obeys_path
from updater.device.virtual.sandbox.emulator import with_mtd_ioctls
from updater.device.virtual.sandbox.executable import Executable, read_executable
from updater.device.virtual.sandbox.host import Host, find_emulator
from updater.device.virtual.sandbox.limits import Budget, Use
from updater.device.virtual.sandbox.stage import EMULATORS, PROGRAMS, SHELL, TRAMPOLINE, Stage
from updater.device.virtual.sandbox.trampoline import trampoline


@dataclass(frozen=True)
class StagedProgram:
    number: str
    path: str  # on the device
    inode: int  # of the host file that held it
    executable: Executable
    is_our_busybox: bool

    @property
    def place(self) -> str:
        """Says where its copy is on the stage."""
        return f"{PROGRAMS}/{self.number}"


@dataclass(frozen=True)
class Launch:
    """The execve that a trampoline is to make."""

    place: str
    argv: Sequence[str]
    has_old_bionic: bool = False


class Programs:
    def __init__(self, host: Host, stage: Stage, budget: Budget) -> None:
        self._host = host
        self._stage = stage
        self._budget = budget
        self._by_version: dict[tuple[object, ...], StagedProgram] = {}
        self.emulators_pass_mtd = True
        self.by_number: dict[str, StagedProgram] = {}
        self.launches: dict[int, Launch] = {}  # by pid
        self.stand_in_shells: Counter[int] = Counter()  # how many each pid has become
        stage.program(TRAMPOLINE, [trampoline(host_architectures()[0])])

    def add(self, path: str, file: BinaryIO) -> StagedProgram:
        """Takes a file that starts as an ELF file does."""
        status = os.fstat(file.fileno())
        version = path, status.st_ino, status.st_size, status.st_mtime_ns
        if version not in self._by_version:
            number = str(len(self.by_number))
            place = f"{PROGRAMS}/{number}"
            self._budget.spend(Use.WRITTEN, status.st_size)
            file.seek(0)
            self._stage.program(place, read_chunks(file))
            with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
                executable = read_executable(data)
            assert executable
            is_ours = filecmp.cmp(self._stage.host_path(place), self._host.busybox, shallow=False)
            program = StagedProgram(number, path, status.st_ino, executable, is_ours)
            self._by_version[version] = self.by_number[number] = program
        return self._by_version[version]

    def shell(self) -> str:
        if not self._stage.has(SHELL):
            self._stage.program(SHELL, [shell_that_obeys_path(self._host.busybox)])
        return SHELL

    def emulator(self, architecture: str) -> str | None:
        """Returns the place of qemu on the stage, if this machine has one for that CPU."""
        place = f"{EMULATORS}/{architecture}"
        if not self._stage.has(place) and (found := find_emulator(architecture)):
            qemu = Path(found).read_bytes()
            extended = with_mtd_ioctls(qemu)
            self.emulators_pass_mtd &= extended is not None
            self._stage.program(place, [extended or qemu])
        return place if self._stage.has(place) else None
