"""The status pipe from an update-binary to recovery: one command a line.

Android's commands are progress, set_progress, ui_print, wipe_cache, clear_display, enable_reboot,
retry_update and log. The rest are ours, and are sent only to a recovery that asked for them.
"""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

from edify.text import to_bytes, to_text
from updater.base.sizes import KIB

MAX_LINE = 16 * KIB


class Verb(StrEnum):
    PROGRESS = "progress"
    SET_PROGRESS = "set_progress"
    UI_PRINT = "ui_print"
    WIPE_CACHE = "wipe_cache"
    CLEAR_DISPLAY = "clear_display"
    ENABLE_REBOOT = "enable_reboot"
    RETRY_UPDATE = "retry_update"
    LOG = "log"  # for last_install

    DEBUG = "debug"  # for recovery's log
    EXPLAIN = "explain"  # a line of why the script failed
    WARN = "warn"  # a failure that the script went past
    SKIPPED = "skipped"  # work left undone at the user's request
    REMARK = "remark"  # an encoded updater.device.remarks.Remark
    REBOOT = "reboot"


OUR_VERBS = frozenset({Verb.DEBUG, Verb.EXPLAIN, Verb.WARN, Verb.SKIPPED, Verb.REMARK, Verb.REBOOT})


@dataclass(frozen=True)
class Message:
    verb: Verb
    text: str = ""

    def encode(self) -> bytes:
        return to_bytes(f"{self.verb} {self.text}" if self.text else self.verb) + b"\n"

    def numbers(self, count: int) -> list[float] | None:
        try:
            values = [float(word) for word in self.text.split()]
        except ValueError:
            return None
        return values if len(values) == count and all(map(math.isfinite, values)) else None


def parse_message(line: str) -> Message | None:
    verb, _, text = line.removesuffix("\r").partition(" ")
    try:
        return Message(Verb(verb), text)
    except ValueError:
        return None


class LineSplitter:
    """Turns chunks into lines, keeping only the first MAX_LINE bytes of each."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, chunk: bytes) -> list[str]:
        """An empty chunk is the end of the stream."""
        *lines, self._partial = (self._partial + chunk).split(b"\n")
        self._partial = self._partial[:MAX_LINE]
        if not chunk and self._partial:
            lines, self._partial = [self._partial], b""
        return [to_text(line[:MAX_LINE]) for line in lines]


def read_lines(descriptor: int) -> Iterator[str]:
    splitter = LineSplitter()
    while chunk := os.read(descriptor, 64 * KIB):
        yield from splitter.feed(chunk)
    yield from splitter.feed(b"")


class StatusChannel:
    """Writes to the pipe. Text with newlines becomes several messages, so it cannot forge one."""

    def __init__(self, deliver: Callable[[Message], None], descriptor: int | None = None) -> None:
        self._deliver = deliver
        self.descriptor = descriptor  # of the pipe itself, which the script's programs inherit

    def send(self, verb: Verb, text: str = "") -> None:
        for line in text.split("\n"):
            self._deliver(Message(verb, line))

    def ui_print(self, text: str) -> None:
        for line in filter(None, text.split("\n")):
            self._deliver(Message(Verb.UI_PRINT, line))

    def debug(self, text: str) -> None:
        self.send(Verb.DEBUG, text)

    def show_progress(self, fraction: float, seconds: int) -> None:
        self.send(Verb.PROGRESS, f"{fraction:f} {seconds}")

    def set_progress(self, fraction: float) -> None:
        self.send(Verb.SET_PROGRESS, f"{fraction:f}")
