"""One pass over a large file, with the next chunk read while this one is hashed.

Reading and hashing both release the GIL, so the pass takes as long as the slower of the two.
`in_order` is also the loop behind `updater.base.threads`, which this package may not import.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from keys.errors import TruncatedError
from keys.source import Progress, ReadableAt, read_in_full

T = TypeVar("T")
R = TypeVar("R")

_CHUNK_SIZE = 1 << 20
_CHUNKS_HELD = 3


def feed(
    source: ReadableAt,
    size: int,
    consumers: Sequence[Callable[[bytes], object]],
    progress: Progress | None = None,
) -> None:
    """Gives the first `size` bytes to each consumer, in order.

    The source and `progress` are called on this thread only, and the consumers on another.
    """
    report, offsets = progress or (lambda _fraction: None), range(0, size, _CHUNK_SIZE)

    def consume(chunk: bytes) -> None:
        for consumer in consumers:
            consumer(chunk)

    report(0.0)
    chunks = ((read_part(source, at, min(_CHUNK_SIZE, size - at)), 1) for at in offsets)
    with in_order(consume, chunks, 1, _CHUNKS_HELD) as consumed:
        for count, _ in enumerate(consumed, 1):
            report(count / len(offsets))


def read_part(source: ReadableAt, offset: int, length: int) -> bytes:
    return read_in_full(source.read, offset, length, "the package", TruncatedError)


@contextmanager
def in_order(
    work: Callable[[T], R], weighted: Iterable[tuple[T, int]], workers: int, limit: int
) -> Iterator[Iterator[R]]:
    """An item's weight counts towards `limit` until the caller asks for the result after it."""
    running: deque[tuple[Future[R], int]] = deque()
    tasks = iter(weighted)
    waiting = next(tasks, None)

    def top_up() -> None:
        nonlocal waiting
        held = sum(weight for _, weight in running)
        while waiting and (not running or held + waiting[1] <= limit):
            item, weight = waiting
            running.append((pool.submit(work, item), weight))
            held, waiting = held + weight, next(tasks, None)

    def take() -> Iterator[R]:
        while running:
            yield running[0][0].result()
            running.popleft()
            top_up()

    pool = ThreadPoolExecutor(workers)
    try:
        top_up()
        yield take()
    finally:
        pool.shutdown(cancel_futures=True)
