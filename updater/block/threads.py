"""Working ahead on threads, in order and in bounded memory.

Hashing, decompressing and I/O release the GIL. Only the caller's thread ever writes, so the order
of writes is the same on every run.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from updater.base.cores import core_count
from updater.base.sizes import MIB

T = TypeVar("T")
R = TypeVar("R")

_WORKERS = min(core_count(), 8)
_BYTES_AHEAD = 16 * MIB
_TASK_SIZE = MIB  # small items go to a thread together, as handing one over has a cost


@contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def read_ahead(chunks: Iterator[bytes], depth: int = 8) -> Iterator[Iterator[bytes]]:
    """The same chunks, none of them empty, made by another thread."""

    def take() -> Iterator[bytes]:
        while chunk := pending.popleft().result():
            pending.append(pool.submit(next, chunks, b""))
            yield chunk

    with _pool(1) as pool:
        pending = deque(pool.submit(next, chunks, b"") for _ in range(depth))
        yield take()


@contextmanager
def work_ahead(
    work: Callable[[T], R], items: Iterable[T], size_of: Callable[[T], int]
) -> Iterator[Iterator[R]]:
    """Like `map`, on every core. Work starts on entry, before any result is asked for."""
    tasks = deque(_grouped(items, size_of))
    running: deque[tuple[Future[list[R]], int]] = deque()

    def top_up() -> None:
        held = sum(size for _, size in running)
        while tasks and (not running or held + tasks[0][1] <= _BYTES_AHEAD):
            group, size = tasks.popleft()
            running.append((pool.submit(list, map(work, group)), size))
            held += size

    def take() -> Iterator[R]:
        while running:
            yield from running[0][0].result()
            running.popleft()
            top_up()

    with _pool(_WORKERS) as pool:
        top_up()
        yield take()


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
