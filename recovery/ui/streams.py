"""Writes events to a pipe or a file, as plain text or JSON lines, and never waits for a key."""

import json
import math
import os
import time
from typing import TextIO

from edify.text import printable
from recovery.console import UnattendedConsole
from recovery.events import (
    Booted,
    DisplayCleared,
    Event,
    Finished,
    Logged,
    PhaseBegan,
    Printed,
    Progress,
)
from recovery.ui.wording import device_facts

PROGRESS_STEP = 0.01
PROGRESS_SECONDS = 0.5

_EVENT_NAMES = {
    Booted: "booted",
    PhaseBegan: "phase",
    Progress: "progress",
    Printed: "print",
    Logged: "log",
    DisplayCleared: "clear",
    Finished: "finished",
}


class _StreamConsole(UnattendedConsole):
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def _write(self, line: str) -> None:
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n")
            self._stream.flush()
        except OSError:
            # A reader that goes away must not stop an install half way.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


class PlainConsole(_StreamConsole):
    def __init__(self, stream: TextIO, *, verbose: bool = False) -> None:
        super().__init__(stream)
        self._verbose = verbose

    def emit(self, event: Event) -> None:
        text = self._describe(event)
        if text is not None:
            self._write(printable(text))

    def _describe(self, event: Event) -> str | None:
        match event:
            case Booted():
                return "== " + ", ".join(["Recovery", *device_facts(event)])
            case PhaseBegan(phase, subject):
                return f"== {phase.capitalize()} {subject}".rstrip()
            case Printed(text):
                return text
            case Logged(text) if self._verbose:
                return text
            case Finished(success, summary, detail):
                return f"{'OK' if success else 'FAILED'}: {summary}\n{detail}".rstrip()
        return None


class JsonConsole(_StreamConsole):
    """Holds back progress that barely moves; the last one comes out before the next milestone."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self._shown = Progress(math.inf)
        self._shown_at = 0.0
        self._held: Progress | None = None

    def emit(self, event: Event) -> None:
        if isinstance(event, Progress) and not self._is_news(event):
            self._held = event
            return
        if self._held and isinstance(event, Booted | PhaseBegan | Finished):
            self._report(self._held)
        self._report(event)

    def _is_news(self, progress: Progress) -> bool:
        moved = max(
            abs(progress.fraction - self._shown.fraction), abs(progress.until - self._shown.until)
        )
        return (
            moved >= PROGRESS_STEP
            or self._shown.fraction < 1 <= progress.fraction
            or time.monotonic() - self._shown_at >= PROGRESS_SECONDS
        )

    def _report(self, event: Event) -> None:
        if isinstance(event, Progress):
            self._shown, self._shown_at, self._held = event, time.monotonic(), None
        fields = {name: _json_value(value) for name, value in vars(event).items()}
        self._write(json.dumps({"event": _EVENT_NAMES[type(event)], **fields}))


def _json_value(value: object) -> object:
    if isinstance(value, str):
        return printable(value)  # `jq -r` would hand an escape straight to the terminal
    if isinstance(value, float):
        return round(value, 4) if math.isfinite(value) else 0.0
    return value
