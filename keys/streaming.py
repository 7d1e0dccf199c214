"""One pass over a large file, with the next chunk read while this one is hashed.

Reading and hashing both release the GIL, so the pass takes as long as the slower of the two.
"""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from keys.errors import TruncatedError
from keys.source import Progress, ReadableAt

_CHUNK_SIZE = 1 << 20
_CHUNKS_AHEAD = 2


def feed(
    source: ReadableAt,
    size: int,
    consumers: Sequence[Callable[[bytes], object]],
    progress: Progress | None = None,
) -> None:
    """Gives the first `size` bytes to each consumer, in order.

    The source and `progress` are called on this thread only, and the consumers on another.
    """
    report = progress or (lambda _fraction: None)

    def consume(chunk: bytes) -> None:
        for consumer in consumers:
            consumer(chunk)

    report(0.0)
    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as worker:
        for offset in range(0, size, _CHUNK_SIZE):
            chunk = _read(source, offset, min(_CHUNK_SIZE, size - offset))
            pending.append(worker.submit(consume, chunk))
            if len(pending) > _CHUNKS_AHEAD:
                pending.popleft().result()
                report(offset / size)
        for future in pending:
            future.result()
    report(1.0)


def _read(source: ReadableAt, offset: int, length: int) -> bytes:
    chunk = source.read(offset, length)
    if len(chunk) != length:
        raise TruncatedError(
            f"the package was truncated while it was being read: it ends at {offset + len(chunk)} "
            f"of {source.size} bytes. Wait until it is written, and try again"
        )
    return chunk
