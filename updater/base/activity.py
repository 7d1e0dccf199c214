"""What the updater is in the middle of: a script line, a command in it, a payload operation.

A rehearsal notes this beside each write, to say where a power cut fell. Nothing is put into words
unless one is recording.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Words = Callable[[], str]

_UNDER_WAY: ContextVar[tuple[Words, ...]] = ContextVar("under_way", default=())


@contextmanager
def under_way(words: Words) -> Iterator[None]:
    token = _UNDER_WAY.set((*_UNDER_WAY.get(), words))
    try:
        yield
    finally:
        _UNDER_WAY.reset(token)


def current_activity() -> tuple[str, ...]:
    """Returns what this thread is doing, the outermost first."""
    return tuple(words() for words in _UNDER_WAY.get())
