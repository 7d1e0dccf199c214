"""Reads a phone's volume and power keys from evdev nodes.

Other keys are left alone: those of a keyboard already arrive through the terminal.
"""

import fcntl
import os
import struct
from pathlib import Path

# struct input_event: a time as two longs, then type, code and value.
INPUT_EVENT = struct.Struct("llHHi")
_EV_KEY = 1
_ENTER, _VOLUME_DOWN, _VOLUME_UP, _POWER = 28, 114, 115, 116
_BITMAP_SIZE = 16
_EVIOCGBIT_KEYS = 2 << 30 | _BITMAP_SIZE << 16 | ord("E") << 8 | 0x20 + _EV_KEY
_PRESSED, _REPEATED = 1, 2
_KEYS = {
    (_VOLUME_DOWN, _PRESSED): "volume down",
    (_VOLUME_DOWN, _REPEATED): "volume down",
    (_VOLUME_UP, _PRESSED): "volume up",
    (_VOLUME_UP, _REPEATED): "volume up",
    (_POWER, _PRESSED): "power",  # never repeated: holding it must not answer the next menu too
}
BUTTONS = frozenset(_KEYS.values())


class Buttons:
    def __init__(self, node: Path) -> None:
        self.fd = os.open(node, os.O_RDONLY | os.O_NONBLOCK)
        self._partial = b""
        try:
            keys = int.from_bytes(
                fcntl.ioctl(self.fd, _EVIOCGBIT_KEYS, bytes(_BITMAP_SIZE)), "little"
            )
        except OSError:  # events that are relayed through a pipe
            keys = 1 << _VOLUME_DOWN
        self.has_volume_keys = bool(keys & (1 << _VOLUME_DOWN | 1 << _VOLUME_UP))
        self.is_keyboard = bool(keys & 1 << _ENTER)

    def read(self) -> list[str] | None:
        """Returns the keys pressed since the last call, or None once the device is gone."""
        try:
            data = os.read(self.fd, 64 * INPUT_EVENT.size)
        except BlockingIOError:
            return []
        except OSError:
            return None
        if not data:
            return None
        data = self._partial + data
        whole = len(data) - len(data) % INPUT_EVENT.size
        self._partial = data[whole:]
        return [
            _KEYS[code, value]
            for _, _, kind, code, value in INPUT_EVENT.iter_unpack(data[:whole])
            if kind == _EV_KEY and (code, value) in _KEYS
        ]

    def close(self) -> None:
        os.close(self.fd)
