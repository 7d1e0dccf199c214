"""A phone's volume and power keys, read from evdev nodes.

Other keys are left alone: those of a keyboard already arrive through the terminal.
"""

import os
import struct
from pathlib import Path

# struct input_event: a time as two longs, then type, code and value.
INPUT_EVENT = struct.Struct("llHHi")
_EV_KEY = 1
_PRESSED, _REPEATED = 1, 2
_KEYS = {
    (114, _PRESSED): "volume down",
    (114, _REPEATED): "volume down",
    (115, _PRESSED): "volume up",
    (115, _REPEATED): "volume up",
    (116, _PRESSED): "power",  # never repeated: holding it must not answer the next menu too
}


class Buttons:
    def __init__(self, node: Path) -> None:
        self.fd = os.open(node, os.O_RDONLY | os.O_NONBLOCK)
        self._partial = b""

    def read(self) -> list[str] | None:
        """The keys pressed since the last call, or None once the device is gone."""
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
