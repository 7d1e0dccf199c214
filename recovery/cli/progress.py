"""Draws a one-line progress bar for long commands, but only on a terminal."""

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from edify.text import printable
from updater.base.source import Progress

_REDRAW_SECONDS = 0.1
_BAR_WIDTH = 24


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Yields a function that takes the fraction done. The bar is erased at the end."""
    if not sys.stderr.isatty():
        yield lambda _fraction: None
        return
    drawn_at = 0.0

    def show(fraction: float) -> None:
        nonlocal drawn_at
        if time.monotonic() - drawn_at < _REDRAW_SECONDS:
            return
        drawn_at = time.monotonic()
        fraction = min(max(fraction, 0.0), 1.0)
        bar = ("#" * round(fraction * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
        line = f"[{bar}] {fraction:4.0%} {printable(label)}"
        sys.stderr.write("\r" + line[: shutil.get_terminal_size().columns - 1])
        sys.stderr.flush()

    try:
        yield show
    finally:
        sys.stderr.write("\r\x1b[K")
        sys.stderr.flush()
