"""Works ahead on threads, with results in the order of the input and in bounded memory.

Threads are enough, because hashing, compressing, bsdiff and I/O all release the GIL. Only the
caller's thread should write, so that the order of writes is the same on every run.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import chain, repeat, takewhile
from typing import TypeVar

from keys.streaming import in_order
from updater.base.cores import core_count
from updater.base.sizes import MIB
from updater.base.source import Progress

T = TypeVar("T")
R = TypeVar("R")

_POLL_SECONDS = 0.1
_BYTES_AHEAD = 16 * MIB
_TASK_SIZE = MIB  # small items go to a thread together, as handing one over has a cost


def ordered_map(work: Callable[[T], R], items: Iterable[T], ahead: int = 2) -> Iterator[R]:
    """Works like `map`, on every core, and holds about `ahead` items for each."""
    workers = min(core_count(), 32)
    with in_order(work, zip(items, repeat(1)), workers, workers * ahead + 1) as results:
        yield from results


@contextmanager
def work_ahead(
    work: Callable[[T], R], items: Iterable[T], size_of: Callable[[T], int]
) -> Iterator[Iterator[R]]:
    """Works like `map`, on every core, and limits the bytes held. Work starts on entry."""
    groups, workers = list(_grouped(items, size_of)), min(core_count(), 8)
    with in_order(lambda group: list(map(work, group)), groups, workers, _BYTES_AHEAD) as results:
        yield chain.from_iterable(results)


@contextmanager
def read_ahead(chunks: Iterator[bytes], depth: int = 8) -> Iterator[Iterator[bytes]]:
    """Has another thread make the chunks. An empty one ends them."""
    with in_order(lambda _: next(chunks, b""), repeat((None, 1)), 1, depth + 1) as results:
        yield takewhile(bool, results)


@contextmanager
def in_background(work: Callable[[Progress], R]) -> Iterator[Callable[[Progress], R]]:
    """Starts `work`, and yields a function that waits for it and passes its progress on.

    Once the block is left, the work ends at its next report.
    """
    fraction, is_wanted = 0.0, True

    def report(done: float) -> None:
        nonlocal fraction
        if not is_wanted:
            raise CancelledError
        fraction = done

    def result(progress: Progress) -> R:
        while wait([future], _POLL_SECONDS).not_done:
            progress(fraction)
        return future.result()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, report)
        try:
            yield result
        finally:
            is_wanted = False


def _grouped(items: Iterable[T], size_of: Callable[[T], int]) -> Iterator[tuple[list[T], int]]:
    group, size = [], 0
    for item in items:
        group.append(item)
        size += size_of(item)
        if size >= _TASK_SIZE:
            yield group, size
            group, size = [], 0
    if group:
        yield group, size
