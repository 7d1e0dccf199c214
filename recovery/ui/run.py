"""Picks a view, and runs recovery's work under it.

The work always runs on the calling thread, so Ctrl-C, SIGTERM and SIGHUP unwind it in the same
way under every view. The full view draws from a thread of its own.
"""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from recovery.console import Console
from recovery.signals import unwinding_on_signals
from recovery.ui.streams import JsonConsole, PlainConsole
from updater.errors import UpdaterError

T = TypeVar("T")


class NoTerminalError(UpdaterError):
    """The full view was asked for where it cannot be drawn."""


def run_with_console(
    kind: str | None,
    work: Callable[[Console], T],
    *,
    verbose: bool = False,
    input_devices: Sequence[Path] = (),
) -> T:
    """Returns what `work` returns. With no `kind`, a usable terminal gets the full view.

    `input_devices` are evdev nodes whose volume and power keys drive the full view.
    """
    obstacle = _obstacle_to_full_view()
    with unwinding_on_signals():
        if kind == "json":
            return work(JsonConsole(sys.stdout))
        if kind == "plain" or (kind is None and obstacle):
            return work(PlainConsole(sys.stdout, verbose=verbose))
        if obstacle:
            raise NoTerminalError(
                f"the full screen needs a terminal, but {obstacle}; use --ui plain or --ui json"
            )
        from recovery.ui.full import full_screen

        with full_screen(verbose=verbose, input_devices=input_devices) as console:
            return work(console)


def _obstacle_to_full_view() -> str | None:
    for name, stream in ("input", sys.stdin), ("output", sys.stdout):
        if stream is None or not stream.isatty():
            return f"standard {name} is not one"
    if os.environ.get("TERM") in ("dumb", "unknown"):
        return f"TERM is {os.environ['TERM']}"
    return None
