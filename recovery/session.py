"""A Session holds the device, the screen and the log during one boot of recovery."""

import threading
from collections.abc import Callable
from typing import TypeVar

from recovery.address import Address
from recovery.console import Console
from recovery.events import Event, Finished, Logged, Phase, PhaseBegan, Printed
from recovery.logs import RecoveryLog
from recovery.outcome import Outcome
from updater.base.activity import under_way
from updater.device.base import Device
from updater.errors import UpdaterError, describe
from updater.options import RunOptions

T = TypeVar("T")


class Session:
    def __init__(
        self,
        device: Device,
        console: Console,
        options: RunOptions,
        *,
        checks_signatures: bool = True,
        listen: Address | None = None,
    ) -> None:
        self.device = device
        self.console = console
        self.options = options
        self.checks_signatures = checks_signatures or not device.is_virtual  # off for `edify run`
        self.listen = listen  # where to wait for adb, if not where the device's property says
        self.record = RecoveryLog()
        self.outcome: Outcome | None = None  # of the latest piece of work
        self._lock = threading.Lock()  # the updater's pipes are read on two threads

    def emit(self, event: Event) -> None:
        with self._lock:
            self.record.add(event)
            self.console.emit(event)

    def print(self, text: str) -> None:
        for line in text.split("\n"):
            self.emit(Printed(line))

    def log(self, text: str) -> None:
        for line in text.split("\n"):
            self.emit(Logged(line))

    def begin(self, phase: Phase, subject: str = "") -> None:
        self.emit(PhaseBegan(phase, subject))

    def finish(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self.emit(Finished(outcome.success, outcome.summary, outcome.explanation()))

    def try_twice(self, work: Callable[[], T]) -> T:
        """Repeats work after a fault of the storage, since nobody may be there to ask again."""
        try:
            return work()
        except OSError as error:
            self.print(f"{describe(error)}; trying once more")
            return work()

    def attempt(self, what: str, work: Callable[[], object]) -> bool:
        """Does housekeeping, whose failure is told but stops nothing."""
        try:
            with under_way(lambda: f"recovery: {what}"):
                work()
        except (UpdaterError, OSError) as error:
            self.print(f"Could not {what}: {describe(error)}")
            return False
        return True
