"""Timing: of whole processes with all their children, and of functions in this one."""

import contextlib
import ctypes
import os
import re
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import NamedTuple

from updater.base.sizes import KIB

_PR_SET_CHILD_SUBREAPER = 36


class Sample(NamedTuple):
    seconds: float
    cpu_seconds: float
    memory: int


def time_command(script: str, folder: Path, environment: Mapping[str, str]) -> Sample:
    """Runs a line of shell. The memory is the sum of the peaks of processes alive together."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # a daemon stays our child
    ended, peaks = threading.Event(), [0]
    cpu_before, start = _cpu_of_children(), time.perf_counter()

    def watch() -> None:
        while not ended.wait(min(0.005 + (time.perf_counter() - start) / 20, 0.05)):
            peaks.append(sum(map(_peak_memory, _descendants(os.getpid()))))

    (watcher := threading.Thread(target=watch)).start()
    try:
        done = subprocess.run(
            script, shell=True, cwd=folder, env=environment, stdout=DEVNULL, stderr=PIPE
        )
        seconds = time.perf_counter() - start
    finally:
        ended.set()
        watcher.join()
    with contextlib.suppress(ChildProcessError):
        while True:
            os.wait()
    if done.returncode:
        sys.exit(f"{script} failed:\n{done.stderr.decode(errors='replace')}")
    return Sample(seconds, _cpu_of_children() - cpu_before, max(peaks))


def time_function(work: Callable[[], object], runs: int = 3) -> float:
    """The least CPU time of several runs."""
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _descendants(process: int) -> Iterator[int]:
    with contextlib.suppress(OSError):  # it has just ended
        for thread in os.listdir(f"/proc/{process}/task"):
            for child in Path(f"/proc/{process}/task/{thread}/children").read_text().split():
                yield int(child)
                yield from _descendants(int(child))


def _peak_memory(process: int) -> int:
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text()):
            return int(found[1]) * KIB
    return 0
