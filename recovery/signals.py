"""Lets SIGTERM and SIGHUP unwind the work as Ctrl-C does, so that it cleans up after itself."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Turns the first of them into SystemExit, unless they are ignored or handled already."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    taken = [
        number
        for number in (signal.SIGTERM, signal.SIGHUP)
        if on_main_thread and signal.getsignal(number) == signal.SIG_DFL
    ]

    def leave(number: int, _frame: FrameType | None) -> None:
        # `timeout` and a closing terminal send a second one, which must not end the cleaning up.
        for each in taken:
            signal.signal(each, lambda _number, _frame: None)
        raise SystemExit(128 + number)

    for number in taken:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
