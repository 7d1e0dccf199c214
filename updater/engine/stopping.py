"""How another thread ends an update."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from updater.package.payload.errors import ErrorCode, PayloadError


class Stop:
    def __init__(self) -> None:
        self.requested = False
        self._lock = threading.Lock()
        self._wakers: list[Callable[[], None]] = []

    def request(self) -> None:
        with self._lock:
            self.requested = True
            for wake in self._wakers:
                wake()

    def check(self) -> None:
        if self.requested:
            raise PayloadError(
                ErrorCode.kUserCanceled,
                "the update was canceled. Apply it again to go on from where it stopped",
            )

    @contextmanager
    def waking(self, wake: Callable[[], None]) -> Iterator[None]:
        """Lets a stop interrupt a wait: it calls `wake`, and whatever then fails is the stop."""
        with self._lock:
            self._wakers.append(wake)
        try:
            self.check()
            yield
        except PayloadError:
            self.check()
            raise
        finally:
            with self._lock:
                self._wakers.remove(wake)
