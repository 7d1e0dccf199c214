"""How much work can run at once."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_limits: list[int] = []


def core_count() -> int:
    """Counts the cores that this process may use, where the system can tell."""
    if _limits:
        return _limits[-1]
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_cores(count: int | None) -> Iterator[None]:
    """Makes `core_count` give that number meanwhile, on every thread. None changes nothing."""
    _limits.append(count or core_count())
    try:
        yield
    finally:
        _limits.pop()
