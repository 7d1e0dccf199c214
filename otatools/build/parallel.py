"""Work on every core, with results in the order of the input.

Threads are enough: the compressors, the hashes and bsdiff all release the interpreter's lock.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from updater.base.cores import core_count

MAX_WORKERS = 32

T = TypeVar("T")
R = TypeVar("R")


def worker_count() -> int:
    return min(core_count(), MAX_WORKERS)


def ordered_map(function: Callable[[T], R], items: Iterable[T], ahead: int = 2) -> Iterator[R]:
    """Holds at most `ahead` items for each worker, so memory does not grow with the input."""
    workers = worker_count()
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers * ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
