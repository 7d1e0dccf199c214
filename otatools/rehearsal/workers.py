"""Trying mishaps on every core."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from otatools.rehearsal.mishap_runner import MishapResult, MishapSetup
from otatools.rehearsal.mishaps import Mishap
from otatools.rehearsal.reference import RehearsalError

_setup: MishapSetup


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
    for number in signal.SIGINT, signal.SIGHUP:  # the parent hears them too, and ends this process
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _try_out(mishap: Mishap) -> MishapResult:
    return _setup.try_out(mishap)
