"""Trying mishaps on every core. Each process has a copy of the device to itself."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path

from otatools.rehearsal.mishap_runner import MishapResult, MishapRunner
from otatools.rehearsal.mishaps import Mishap
from otatools.rehearsal.reference import Reference, RehearsalError
from updater.options import RunOptions


@dataclass(frozen=True)
class MishapSetup:
    """Holds all that a process needs in order to try any mishap."""

    start: Path
    references: Mapping[str, Reference]  # by the scenario's name
    options: RunOptions
    seed: int

    def try_out(self, mishap: Mishap, keep: Path | None = None) -> MishapResult:
        reference, work = self.references[mishap.scenario], work_folder(self.start)
        return MishapRunner(reference, self.start, work, self.options, self.seed).try_out(
            mishap, keep
        )


_setup: MishapSetup


def work_folder(start: Path) -> Path:
    return start.with_name(f"work-{os.getpid()}")


def try_all(
    setup: MishapSetup, mishaps: Sequence[Mishap], processes: int
) -> Generator[MishapResult, None, None]:
    """Yields the results in order. No process outlives the iterator."""
    if processes == 1:
        yield from map(setup.try_out, mishaps)
        return
    others = multiprocessing.active_children()
    pool = ProcessPoolExecutor(processes, initializer=_set_up, initargs=(setup,))
    try:
        # Not pool.map, whose cancelled futures make a killed pool print a traceback.
        yield from map(Future.result, [pool.submit(_try_out, mishap) for mishap in mishaps])
    except BrokenProcessPool:
        raise RehearsalError(
            "a process of the rehearsal was killed, perhaps for lack of memory; try --jobs 1"
        ) from None
    except BaseException:
        for process in set(multiprocessing.active_children()).difference(others):
            process.kill()  # one cut of a large package can take minutes
        raise
    finally:
        pool.shutdown()


def _set_up(setup: MishapSetup) -> None:
    global _setup
    _setup = setup
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends this process
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _try_out(mishap: Mishap) -> MishapResult:
    return _setup.try_out(mishap)
