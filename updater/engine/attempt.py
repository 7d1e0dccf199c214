"""What one attempt at an update is given, and how it tells of itself."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from keys.errors import KeysError
from updater.device.base import Device
from updater.device.slots import other_slot, running_slot
from updater.engine.checkpoint import SavedProgress
from updater.engine.prefs import Prefs
from updater.engine.status import Result, Status
from updater.engine.stopping import Stop
from updater.errors import EXHAUSTION, UpdaterError, describe
from updater.options import RunOptions
from updater.package.payload.errors import ErrorCode, PayloadError

EXPECTED_ERRORS = UpdaterError, KeysError, OSError, *EXHAUSTION


class EngineObserver(Protocol):
    def on_status(self, status: Status, fraction: float) -> None:
        """This is called for each new status, and each whole percent of it."""

    def on_log(self, line: str) -> None: ...


class Silent:
    def on_status(self, status: Status, fraction: float) -> None:
        pass

    def on_log(self, line: str) -> None:
        pass


@dataclass
class Attempt:
    device: Device
    prefs: Prefs
    observer: EngineObserver = field(default_factory=Silent)
    options: RunOptions = field(default_factory=RunOptions)
    stop: Stop = field(default_factory=Stop)
    checks_signatures: bool = True
    screen: Callable[[str], None] | None = None  # recovery's; the main system has none

    def __post_init__(self) -> None:
        self.source = running_slot(self.device)
        self.target = other_slot(self.source)
        self.progress = SavedProgress(self.prefs, self.source)
        self.warnings: list[str] = []
        self.skipped: list[str] = []
        self._told: tuple[Status, int] | None = None

    @property
    def properties(self) -> Mapping[str, str]:
        return self.device.properties()

    @property
    def in_recovery(self) -> bool:
        return self.screen is not None

    def log(self, line: str) -> None:
        self.observer.on_log(line)

    def warn(self, line: str) -> None:
        if line not in self.warnings:
            self.warnings.append(line)
            self.log(f"warning: {line}")

    def announce(self, line: str) -> None:
        """Gives a warning that must be seen before the work goes on, and not only in the result."""
        line = line[:1].upper() + line[1:]
        self.warn(line)
        if self.screen:
            self.screen(line)

    def skip(self, line: str) -> None:
        self.skipped.append(line)
        self.log(f"skipped: {line}")

    def tell(self, status: Status, done: float = 0, total: float = 1) -> None:
        fraction = min(done / total, 1.0) if total else 1.0
        if self._told != (news := (status, int(fraction * 100))):
            self._told = news
            self.observer.on_status(status, fraction)

    def result(self, code: ErrorCode, message: str = "") -> Result:
        self.log(f"Finished with {code.label}" + (f": {message}" if message else ""))
        return Result(code, message, tuple(self.warnings), tuple(self.skipped))


@contextmanager
def failing_as(code: ErrorCode, what: str = "") -> Iterator[None]:
    """Gives update_engine's code to failures that have none. `what` follows "cannot"."""
    try:
        yield
    except PayloadError:
        raise
    except EXPECTED_ERRORS as error:
        cause = describe(error)
        raise PayloadError(code, f"cannot {what}: {cause}" if what else cause) from error
