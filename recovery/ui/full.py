"""The full view runs urwid's main loop on a thread of its own, behind the Console interface.

Recovery's thread only changes the state or posts a dialog; the loop looks at both on a timer. If
the terminal goes away the work carries on, as it does with nobody at the console.
"""

import codecs
import locale
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import urwid
from urwid.display.raw import Screen

from recovery.events import Event, Finished, Logged, Printed
from recovery.ui.buttons import Buttons
from recovery.ui.cells import fit_carets
from recovery.ui.dialogs import Menu, Pager
from recovery.ui.keys import ESCAPE_SECONDS, KeyJoiner, is_serial_line
from recovery.ui.state import ScreenState
from recovery.ui.streams import PlainConsole
from recovery.ui.theme import PALETTE, symbols_for
from recovery.ui.view import RecoveryView

FRAME_SECONDS = 0.05
LINGER_SECONDS = 1.2
# On a slow board, frames are spaced out so that drawing takes about this share of a core.
_DRAWING_SHARE = 0.15
_MAX_FRAME_SECONDS = 1.0


@contextmanager
def full_screen(*, verbose: bool, input_devices: Sequence[Path]) -> Iterator["FullConsole"]:
    """Takes over the terminal, and on leaving repeats each outcome on the normal screen."""
    console = FullConsole(verbose=verbose, input_devices=input_devices)
    try:
        console.start()
        yield console
        console.linger()
    finally:
        console.stop()
        for outcome in console.state.outcomes:
            detail = fit_carets(outcome.detail, shutil.get_terminal_size().columns, "...")
            PlainConsole(sys.stdout).emit(replace(outcome, detail=detail))
    if console.failure and sys.stdin.isatty():  # a terminal that hung up is no longer one
        raise console.failure


class _Terminal(Screen):
    """Installs no signal handlers, which only the main thread may do. Its size is polled."""

    def signal_init(self) -> None:
        pass

    def signal_restore(self) -> None:
        pass

    def get_cols_rows(self) -> tuple[int, int]:
        columns, rows = super().get_cols_rows()
        return columns or 80, rows or 24  # a serial line reports no size


class FullConsole:
    def __init__(self, *, verbose: bool, input_devices: Sequence[Path]) -> None:
        self.state = ScreenState()
        self.failure: Exception | None = None
        self._input_devices = input_devices
        self._dialog: Menu | Pager | None = None
        self._outcome_unseen = False
        self._stopping = False
        self._stopped = threading.Event()
        self._drawn_until = 0.0
        self._thread = threading.Thread(target=self._draw, name="screen", daemon=True)
        utf8 = _is_utf8(locale.getencoding()) and _is_utf8(sys.stdout.encoding)
        urwid.set_encoding("utf-8" if utf8 else "ascii")
        self._terminal = _Terminal(sys.stdin, sys.stdout)
        symbols = symbols_for(os.environ.get("TERM", ""), utf8=utf8, colours=self._terminal.colors)
        self._view = RecoveryView(self.state, symbols, verbose=verbose)
        self._terminal.set_input_timeouts(complete_wait=ESCAPE_SECONDS)
        joiner = KeyJoiner()
        self._loop = urwid.MainLoop(
            self._view,
            PALETTE,
            self._terminal,
            handle_mouse=False,
            input_filter=lambda keys, _: [*joiner.feed(k for k in keys if isinstance(k, str))],
        )

    @property
    def interactive(self) -> bool:
        return not self._stopped.is_set()

    def emit(self, event: Event) -> None:
        self.state.apply(event, time.monotonic())
        self._outcome_unseen |= isinstance(event, Finished)

    def choose(
        self, title: str, choices: Sequence[str], default: int = 0, *, can_leave: bool = True
    ) -> int | None:
        return self._ask(Menu(title, choices, default, can_leave=can_leave)) if choices else None

    def page(self, title: str, text: str) -> None:
        self._ask(Pager(title, lambda panels: panels.text(Printed(text.rstrip("\n")))))

    def cancelled(self) -> bool:
        pressed = self._view.back_pressed.is_set()
        if pressed:
            self._view.back_pressed.clear()
        return pressed

    def _ask(self, dialog: Menu | Pager) -> int | None:
        self._dialog = dialog
        try:
            while self.interactive and not dialog.answered.wait(0.2):
                pass
        finally:
            self._dialog = None
        self._outcome_unseen = False
        self._view.back_pressed.clear()
        return dialog.answer

    def start(self) -> None:
        self._thread.start()

    def linger(self) -> None:
        """Leaves a fresh outcome on the screen for a moment."""
        if self._outcome_unseen and self.interactive:
            self._view.back_pressed.clear()
            self._view.back_pressed.wait(LINGER_SECONDS)

    def stop(self) -> None:
        self._stopping = True
        if self._thread.ident is not None:
            self._stopped.wait()

    def _draw(self) -> None:
        try:
            with ExitStack() as stack:
                stack.callback(self._terminal.stop)
                stack.enter_context(self._loop.start())
                # Ctrl-\, Ctrl-S and Ctrl-Z would leave the terminal taken and frozen.
                self._terminal.tty_signal_keys(quit="undefined", stop="undefined", susp="undefined")
                watched = [self._watch_buttons(node, stack) for node in self._input_devices]
                self._view.names_buttons = _only_buttons([one for one in watched if one])
                self._drawn_until = time.thread_time()
                self._tick()
                self._loop.event_loop.run()
        except urwid.ExitMainLoop:
            pass
        except Exception as error:
            self.failure = error
        finally:
            self._stopped.set()

    def _tick(self) -> None:
        if self._stopping:
            raise urwid.ExitMainLoop
        size = self._terminal.get_cols_rows()
        if size != self._loop.screen_size:
            self._loop.screen_size = size
            self._terminal.clear()
        self._view.refresh(self._dialog)
        cost = time.thread_time() - self._drawn_until
        self._drawn_until += cost
        pause = min(max(FRAME_SECONDS, cost / _DRAWING_SHARE), _MAX_FRAME_SECONDS)
        self._loop.event_loop.alarm(
            pause if self.state.status.working else FRAME_SECONDS, self._tick
        )

    def _watch_buttons(self, node: Path, stack: ExitStack) -> Buttons | None:
        try:
            buttons = stack.enter_context(closing(Buttons(node)))
        except OSError as error:
            self.emit(Logged(f"Cannot read keys from {node}: {error.strerror}"))
            return None

        def read() -> None:
            keys = buttons.read()
            if keys is None:
                self._loop.remove_watch_file(handle)
            for key in keys or ():
                self._view.press(key)

        handle = self._loop.watch_file(buttons.fd, read)
        return buttons


def _only_buttons(devices: Sequence[Buttons]) -> bool:
    """Whoever reads a serial line has a keyboard at its other end."""
    keyboard = any(one.is_keyboard for one in devices) or is_serial_line(sys.stdin.fileno())
    return not keyboard and any(one.has_volume_keys for one in devices)


def _is_utf8(encoding: str) -> bool:
    return codecs.lookup(encoding).name == "utf-8"
