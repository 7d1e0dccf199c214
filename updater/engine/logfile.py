"""The daemon's logs on the device: a file for each piece of work, of which the last few stay."""

import time
from contextlib import suppress

from edify.text import printable, to_bytes
from updater.device.base import Device
from updater.engine.attempt import EXPECTED_ERRORS

LOG_FOLDER = "/data/misc/update_engine_log"
MAX_LOGS = 5

_PREFIX = "update_engine."


class LogFile:
    """A log that cannot be written stops nothing."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._path: str | None = None

    def write(self, line: str) -> None:
        stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime())
        text = "".join(f"[{stamp}] {part}\n" for part in printable(line).split("\n"))
        with suppress(*EXPECTED_ERRORS):
            self._path = self._path or self._begin()
            with self._device.files.create(self._path, 0o640, append=True) as file:
                file.write(to_bytes(text))

    def _begin(self) -> str:
        files = self._device.files
        self._device.ensure_mounted(LOG_FOLDER)
        files.make_directories(LOG_FOLDER, 0o750, lasting=True)  # the prefs share its parent
        earlier = [name for name in files.names(LOG_FOLDER) if name.startswith(_PREFIX)]
        for name in earlier[: 1 - MAX_LOGS]:
            files.remove(f"{LOG_FOLDER}/{name}")
        return f"{LOG_FOLDER}/{_PREFIX}{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}"
