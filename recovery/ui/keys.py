"""Reads keys from a terminal whose line may deliver an escape sequence in pieces.

Esc is also the first byte of an arrow key, so a lone one is held for a while. If the rest comes
later still, the Esc has been obeyed, but the key is put together all the same.
"""

import fcntl
import termios
from collections.abc import Iterable, Iterator

from urwid.display.escape import MoreInputRequired, process_keyqueue

ESCAPE_SECONDS = 0.5

_ESCAPE = 0x1B
_INTRODUCERS = ("[", "O")  # neither is a key of ours


class KeyJoiner:
    def __init__(self) -> None:
        self._sequence: list[int] = []

    def feed(self, keys: Iterable[str]) -> Iterator[str]:
        for key in keys:
            if key.startswith("meta "):  # how urwid reads a key that follows a held Esc
                key = key.removeprefix("meta ")
                if key not in _INTRODUCERS:
                    yield "esc"
            if key in _INTRODUCERS and len(self._sequence) != 2:
                self._sequence = [_ESCAPE, ord(key)]
            elif self._sequence and len(key) == 1 and key.isascii():
                yield from self._continue_with(key)
            else:
                self._sequence = []
                yield key

    def _continue_with(self, key: str) -> Iterator[str]:
        self._sequence.append(ord(key))
        try:
            (decoded, *_), rest = process_keyqueue(self._sequence, more_available=True)
        except MoreInputRequired:
            return
        self._sequence = []
        yield key if rest else str(decoded)


def is_serial_line(descriptor: int) -> bool:
    try:
        fcntl.ioctl(descriptor, termios.TIOCGSERIAL, bytes(128))
    except (OSError, AttributeError):  # only Linux has this request
        return False
    return True
