"""Folds events into what the full view shows. Nothing here draws.

Recovery's thread applies events and the drawing thread reads. Applying one takes constant time and
memory, so a flood of them costs frames nothing.
"""

import threading
from collections import deque
from dataclasses import dataclass, replace

from recovery.events import (
    Booted,
    DisplayCleared,
    Event,
    Finished,
    Logged,
    Phase,
    PhaseBegan,
    Printed,
    Progress,
)

MAX_LINES = 2000
MAX_LINE_LENGTH = 2000
MAX_OUTCOMES = 20

Line = Printed | Logged


@dataclass(frozen=True)
class CurrentWork:
    """Describes the current piece of work: from its first phase to its outcome."""

    boot: Booted | None = None
    phases: tuple[Phase, ...] = ()
    subject: str = ""
    progress: Progress | None = None
    progress_since: float = 0.0
    outcome: Finished | None = None

    def after(self, event: Event, now: float) -> "CurrentWork":
        match event:
            case Booted():
                return CurrentWork(event)
            case PhaseBegan(phase, subject):
                job = CurrentWork(self.boot) if self.outcome else self
                earlier = tuple(other for other in job.phases if other != phase)
                return replace(job, phases=(*earlier, phase), subject=subject)
            case Progress() if not self.outcome and not self._has_crept_past(event, now):
                return replace(self, progress=event, progress_since=now)
            case Finished(success):
                reached = Progress(1.0 if success else self.fraction(now) or 0.0)
                return replace(self, progress=reached, outcome=event)
        return self

    def _has_crept_past(self, progress: Progress, now: float) -> bool:
        """set_progress may lag behind its segment's timer, and must not pull the bar back."""
        if self.progress is None or progress.seconds > 0:
            return False
        return self.progress.fraction <= progress.fraction < (self.fraction(now) or 0.0)

    @property
    def working(self) -> bool:
        return bool(self.phases) and not self.outcome

    def fraction(self, now: float) -> float | None:
        """Says where the bar is, or None if the work has not said."""
        progress = self.progress
        if progress is None:
            return None
        fraction = progress.fraction
        if progress.seconds > 0 and progress.until > fraction:
            elapsed = min((now - self.progress_since) / progress.seconds, 1.0)
            fraction += (progress.until - fraction) * elapsed
        return min(fraction, 1.0) if fraction > 0 else 0.0


class ScreenState:
    def __init__(self) -> None:
        self.status = CurrentWork()
        self.outcomes: deque[Finished] = deque(maxlen=MAX_OUTCOMES)
        self.version = 0
        self._lock = threading.Lock()
        # Kept apart, so that a flood of log lines cannot push out what was printed.
        self._printed: deque[Line] = deque(maxlen=MAX_LINES)
        self._everything: deque[Line] = deque(maxlen=MAX_LINES)

    def apply(self, event: Event, now: float) -> None:
        with self._lock:
            match event:
                case Printed() | Logged():
                    self._add_line(event)
                case DisplayCleared():
                    self._printed.clear()
                case Finished():
                    self.outcomes.append(event)
            self.status = self.status.after(event, now)
            self.version += 1

    def lines(self, *, with_logged: bool) -> list[Line]:
        with self._lock:
            return list(self._everything if with_logged else self._printed)

    def _add_line(self, line: Line) -> None:
        if len(line.text) > MAX_LINE_LENGTH:
            line = replace(line, text=line.text[:MAX_LINE_LENGTH] + "...")
        self._everything.append(line)
        if isinstance(line, Printed):
            self._printed.append(line)
