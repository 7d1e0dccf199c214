"""Runs a command in a pty, and reads its screen as a terminal would show it."""

import fcntl
import os
import re
import select
import struct
import subprocess
import termios
import time

import pyte

from tests.support.commands import environment

KEYS = {
    "up": "\x1b[A",
    "down": "\x1b[B",
    "enter": "\r",
    "esc": "\x1b",
    "backspace": "\x7f",
    "home": "\x1b[H",
    "end": "\x1b[F",
    "page up": "\x1b[5~",
    "page down": "\x1b[6~",
    "ctrl c": "\x03",
    "ctrl backslash": "\x1c",
}
# pyte would print parts of these queries, where a real terminal answers or ignores them.
_QUERY = re.compile(rb"\x1bP[^\x1b]*\x1b\\|\x1b\[[?>][\d;]*(?:\$p|q)")
_UNFINISHED = re.compile(rb"\x1b(?:P[^\x1b]*\x1b?|\[[?>\d;$]*)?\Z")
_ALTERNATE_SCREEN = 1049


class _Screen(pyte.Screen):
    """Adds the alternate screen."""

    normal = None

    def set_mode(self, *modes, **options):
        if _ALTERNATE_SCREEN in modes and self.normal is None:
            self.normal = dict(self.buffer), self.cursor.x, self.cursor.y
            self.buffer.clear()
        super().set_mode(*modes, **options)

    def reset_mode(self, *modes, **options):
        if _ALTERNATE_SCREEN in modes and self.normal is not None:
            rows, self.cursor.x, self.cursor.y = self.normal
            self.buffer.clear()
            self.buffer.update(rows)
            self.normal = None
        super().reset_mode(*modes, **options)


class Terminal:
    """Use in a `with`. `output` is every byte the command wrote; `screen` is pyte's."""

    def __init__(self, *argv, columns=80, rows=24, env=None, timeout=60):
        self.screen = _Screen(columns or 80, rows or 24)
        self.output = b""
        self._timeout = timeout
        self._stream = pyte.ByteStream(self.screen)
        self._unfinished = b""
        self._master, self._slave = os.openpty()
        self._set_size(columns, rows)
        self._modes = termios.tcgetattr(self._slave)
        settings = {"TERM": "xterm-256color", "LC_ALL": "C.UTF-8", "NO_COLOR": "", **(env or {})}
        self.process = subprocess.Popen(
            [str(word) for word in argv],
            stdin=self._slave,
            stdout=self._slave,
            stderr=self._slave,
            env=environment(**settings),
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._slave)
        if self._master is not None:
            os.close(self._master)

    @property
    def lines(self):
        return [line.rstrip() for line in self.screen.display]

    @property
    def text(self):
        return "\n".join(self.lines)

    @property
    def restored(self):
        """Whether the terminal is as the command found it."""
        same_modes = termios.tcgetattr(self._slave) == self._modes
        return same_modes and self.screen.normal is None and not self.screen.cursor.hidden

    def press(self, *keys):
        os.write(self._master, "".join(KEYS.get(key, key) for key in keys).encode())

    def resize(self, columns, rows):
        self.screen.resize(rows, columns)
        self._set_size(columns, rows)

    def hang_up(self):
        os.close(self._master)
        self._master = None

    def wait_for(self, *texts):
        self.wait_until(lambda: all(text in self.text for text in texts), texts)

    def wait_until(self, holds, what="a condition"):
        deadline = time.monotonic() + self._timeout
        while not holds():
            ended = self.process.poll() is not None
            if not self._read(0.05) and ended:
                assert holds(), f"ended with {self.process.returncode} before {what}\n{self.text}"
            assert time.monotonic() < deadline, f"timed out waiting for {what}\n{self.text}"

    def choose(self, label):
        """Walks down the menu on the screen to `label`, and presses Enter."""
        self.wait_until(lambda: self.selected and label in self.text, label)
        for _ in range(100):
            before = self.selected
            if before.startswith(label):
                return self.press("enter")
            self.press("down")
            self.wait_until(lambda: self.selected not in (before, None))  # noqa: B023
        raise AssertionError(f"{label} is not a choice\n{self.text}")

    @property
    def selected(self):
        """The menu's selected choice."""
        found = re.search(r"^ *[▸»>] (.*?)(?:  +\d+/\d+)?$", self.text, re.MULTILINE)
        return found and found[1]

    def finish(self):
        """Waits for the command to end, and returns its status."""
        self.wait_until(lambda: self.process.poll() is not None, "the end")
        while self._read(0):
            pass
        assert b"Traceback (most recent" not in self.output, self.text
        return self.process.returncode

    def _read(self, seconds):
        """Takes in one burst of output, so that a frame is seen whole."""
        data = b""
        while len(data) < 1 << 16 and select.select([self._master], [], [], seconds)[0]:
            data += os.read(self._master, 1 << 16)
            seconds = 0.005
        self.output += data
        pending = _QUERY.sub(b"", self._unfinished + data)
        cut = found.start() if (found := _UNFINISHED.search(pending)) else len(pending)
        self._stream.feed(pending[:cut])
        self._unfinished = pending[cut:]
        return bool(data)

    def _set_size(self, columns, rows):
        fcntl.ioctl(self._master, termios.TIOCSWINSZ, struct.pack("HHHH", rows, columns, 0, 0))
