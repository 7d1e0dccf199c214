"""Writes the files that recovery leaves in /cache/recovery for the main system."""

import posixpath
import time
from collections import deque

from edify.text import printable, to_bytes, to_text
from recovery.events import Event, Finished, Logged, PhaseBegan, Printed
from updater.base.sizes import MIB
from updater.device.base import Device
from updater.device.files import FileType

LOG_FOLDER = "/cache/recovery"
LOG = f"{LOG_FOLDER}/log"
LAST_LOG = f"{LOG_FOLDER}/last_log"
LAST_INSTALL = f"{LOG_FOLDER}/last_install"
LAST_LOCALE = f"{LOG_FOLDER}/last_locale"
INTENT = f"{LOG_FOLDER}/intent"
KEPT_LOGS = 10
MAX_LOG_SIZE = MIB
_OPENING_LINES = 200  # say what was asked, so a flood does not push them out


class RecoveryLog:
    """Keeps one boot's log in memory, since /cache may be wiped or lent meanwhile."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._opening: list[str] = []
        self._rest: deque[str] = deque()
        self._size = 0
        self._dropped = 0

    def add(self, event: Event) -> None:
        match event:
            case Printed(text) | Logged(text):
                self._add_line(text)
            case PhaseBegan(phase, subject):
                self._add_line(f"== {phase} {subject}".rstrip())
            case Finished(success, summary, detail):
                for line in f"{'OK' if success else 'FAILED'}: {summary}\n{detail}".splitlines():
                    self._add_line(line)

    def text(self) -> str:
        gap = [f"[{self._dropped} lines left out]\n"] if self._dropped else []
        return "".join([*self._opening, *gap, *self._rest])

    def _add_line(self, text: str) -> None:
        line = f"[{time.monotonic() - self._started:9.3f}] {printable(text)}\n"
        if (
            len(self._opening) < _OPENING_LINES
            and not self._rest
            and self._size < MAX_LOG_SIZE // 4
        ):
            self._opening.append(line)
        else:
            self._rest.append(line)
        self._size += len(line)
        while self._size > MAX_LOG_SIZE and self._rest:
            self._size -= len(self._rest.popleft())
            self._dropped += 1


def save_note(device: Device, path: str, text: str) -> None:
    _prepare(device)
    device.files.replace(path, to_bytes(text))


def read_note(device: Device, path: str) -> str | None:
    device.ensure_mounted(path)
    data = device.files.read_if_present(path)
    return None if data is None else to_text(data)


def read_log(device: Device, path: str) -> str:
    """Returns no more than the end of a large one."""
    with device.files.open(path) as log:
        log.seek(max(device.files.info(path).size - MAX_LOG_SIZE, 0))
        return to_text(log.read())


def save_log(device: Device, log: RecoveryLog) -> None:
    """Makes the log last_log, after moving the earlier ones up, and adds it to `log`."""
    _prepare(device)
    files, text = device.files, to_bytes(log.text())
    names = [LAST_LOG, *(f"{LAST_LOG}.{age}" for age in range(1, KEPT_LOGS + 1))]
    for age in reversed(range(KEPT_LOGS)):
        if files.exists(names[age]):
            files.rename(names[age], names[age + 1])
    files.write(LAST_LOG, [text], 0o640)
    has_room = files.exists(LOG) and files.info(LOG).size < 4 * MAX_LOG_SIZE
    with files.create(LOG, 0o600, append=has_room) as writer:
        writer.write(text)
    files.sync_volume(LOG_FOLDER)


def saved_logs(device: Device) -> list[str]:
    """Returns the paths of the files that outlive a wipe of /cache."""
    device.ensure_mounted(LOG_FOLDER)
    if not device.files.is_directory(LOG_FOLDER):
        return []
    names = device.files.names(LOG_FOLDER)
    paths = [posixpath.join(LOG_FOLDER, n) for n in names if n == "log" or n.startswith("last_")]
    return [path for path in paths if device.files.type_of(path) is FileType.FILE]


def _prepare(device: Device) -> None:
    device.ensure_mounted(LOG_FOLDER)
    device.files.make_directories(LOG_FOLDER, lasting=True)
