"""How much one program, with all that it starts, may use."""

import contextlib
import os
import time
from collections import Counter
from enum import Enum, auto

from updater.base.sizes import GIB, MIB, format_size
from updater.device.program import Program, ProgramStoppedError
from updater.device.remarks import Remark, RemarkKind
from updater.device.virtual.sandbox.process_table import members

DEFAULT_TIME_LIMIT = 300.0
MAX_MEMORY = 2 * GIB
MAX_PROCESSES = 256
MAX_OPEN_FILES = 1024
MAX_OUTPUT = 16 * MIB
MAX_WRITTEN = 32 * GIB
MAX_NEW_FILES = 500_000
CHECK_SECONDS = 0.2


class Use(Enum):
    OUTPUT = auto()
    WRITTEN = auto()
    NEW_FILES = auto()


class Budget:
    def __init__(self, program: Program) -> None:
        self._name = program.argv[0]
        self._on_remark = program.on_remark
        self._seconds = DEFAULT_TIME_LIMIT if program.time_limit is None else program.time_limit
        self._started = self._checked = time.monotonic()
        self._used: Counter[Use] = Counter()
        self._bounds = {
            Use.OUTPUT: (MAX_OUTPUT, f"printed more than {format_size(MAX_OUTPUT)}"),
            Use.WRITTEN: (MAX_WRITTEN, f"wrote more than {format_size(MAX_WRITTEN)}"),
            Use.NEW_FILES: (MAX_NEW_FILES, f"made more than {MAX_NEW_FILES} files"),
        }

    def spend(self, use: Use, amount: int) -> None:
        self._used[use] += amount
        most, excess = self._bounds[use]
        if self._used[use] > most:
            raise self._stopped(excess)

    def check(self, pid_namespace: str | None) -> None:
        """Looks at the clock, and now and then at the processes of the sandbox."""
        now = time.monotonic()
        if now - self._started > self._seconds:
            raise self._stopped(
                f"ran past the time limit of {self._seconds:g} seconds",
                "If it needs longer, raise --program-time-limit",
            )
        if pid_namespace is None or now - self._checked < CHECK_SECONDS:
            return
        self._checked = now
        threads, memory = _count_usage(pid_namespace)
        if threads > MAX_PROCESSES:
            raise self._stopped(f"had more than {MAX_PROCESSES} processes")
        if memory > MAX_MEMORY:
            raise self._stopped(f"used more than {format_size(MAX_MEMORY)} of memory")

    def _stopped(
        self, excess: str, next_step: str = "Look for a loop that never ends"
    ) -> ProgramStoppedError:
        reason = f"{self._name} {excess}, and a phone sets no such bound"
        self._on_remark(Remark(RemarkKind.UNSUPPORTED, self._name, reason))
        return ProgramStoppedError(f"{self._name} {excess}, and was stopped. {next_step}")


def _count_usage(pid_namespace: str) -> tuple[int, int]:
    """Counts the threads, and the bytes that they have resident."""
    threads = pages = 0
    for folder in members(pid_namespace):
        with contextlib.suppress(OSError):  # gone
            threads += len(os.listdir(folder / "task"))
            pages += int((folder / "statm").read_bytes().split()[1])
    return threads, pages * os.sysconf("SC_PAGESIZE")
