"""Puts off a format of /data while the package is on it, as one too large for /cache is.

A phone formats at once, and trusts the script to read no more of its package. Here the updater
leaves a note, and recovery formats as it closes the package: before it reports, and before it
clears the BCB. Until then the volume cannot be mounted, since it still has its old files.
"""

import contextlib
import io
import json
import os
from collections.abc import Callable, Iterator
from typing import BinaryIO

from updater.device.base import Loan
from updater.errors import DeviceError

_NOTE_VARIABLE = "RECOVERY_LATE_FORMAT_FD"

Format = Callable[[str, str, int], None]


class LateFormat:
    def __init__(self, format_now: Format) -> None:
        self._format_now = format_now
        self._watching = False
        self._request: tuple[str, str, int] | None = None
        note = os.environ.pop(_NOTE_VARIABLE, None)
        self._note = int(note) if note else None

    # In recovery

    def watch(self, package: BinaryIO) -> BinaryIO:
        """Takes over a file, and returns it as one whose closing does what was put off."""
        with package:
            writable = package.writable()
            raw = _WatchedFile(os.dup(package.fileno()), "r+" if writable else "r")
        raw.on_close, self._watching = self._package_closed, True
        return io.BufferedRandom(raw) if writable else io.BufferedReader(raw)

    @contextlib.contextmanager
    def loan(self) -> Iterator[Loan]:
        if not self._watching:
            yield Loan()
            return
        with open(os.memfd_create("late-format"), "rb") as note:
            try:
                yield Loan({_NOTE_VARIABLE: str(note.fileno())}, [note.fileno()])
            finally:
                if lines := note.read().splitlines():
                    self._request = tuple(json.loads(lines[0]))

    def _package_closed(self) -> None:
        request, self._request, self._watching = self._request, None, False
        if request:
            self._format_now(*request)

    # In the updater

    @property
    def is_offered(self) -> bool:
        return self._note is not None

    def put_off(self, name: str, fs_type: str, size: int) -> None:
        assert self._note is not None
        self._request = name, fs_type, size
        os.pwrite(self._note, json.dumps(self._request).encode() + b"\n", 0)

    def check_usable(self, name: str) -> None:
        if self._request and self._request[0] == name:
            raise DeviceError(
                f"{name} holds the package, so it is formatted only once the script has ended, "
                "and cannot be used until then. Install this package from another volume"
            )


class _WatchedFile(io.FileIO):
    on_close: Callable[[], None]

    def close(self) -> None:
        if not self.closed:
            super().close()
            self.on_close()
