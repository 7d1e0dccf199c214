"""Keeps threads from doing several large pieces of work at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Condition


class Budget:
    def __init__(self, total: int) -> None:
        self._total, self._held, self._change = total, 0, Condition()

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Waits for room. What is larger than the total runs alone."""
        with self._change:
            self._change.wait_for(lambda: not self._held or self._held + size <= self._total)
            self._held += size
        try:
            yield
        finally:
            with self._change:
                self._held -= size
                self._change.notify_all()
