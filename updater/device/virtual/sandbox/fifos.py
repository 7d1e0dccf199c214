"""Named pipes. Each is a FIFO of the host, beside the stage, and lasts for one run.

Opening one waits for the other end. The supervisor must not, so it answers that call later.
"""

import errno
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from updater.device.files import os_error
from updater.device.virtual.sandbox.limits import MAX_PROCESSES
from updater.device.virtual.sandbox.seccomp import SystemCall, has_writer_or_data


class AnswerLater(Exception):
    """A handler has kept the request."""


@dataclass
class _Opening:
    request: SystemCall
    fifo: str
    flags: int
    descriptor: int | None = None  # a reader has one while it waits, which lets a writer in


class Fifos:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._count = 0
        self._waiting: list[_Opening] = []

    def make(self) -> str:
        """Makes a FIFO, and returns its path on the host."""
        self._count += 1
        path = str(self._folder / f"fifo{self._count}")
        os.mkfifo(path, 0o600)
        return path

    def open(self, request: SystemCall, fifo: str, flags: int) -> int:
        """Returns a descriptor for a call that need not wait."""
        access = flags & os.O_ACCMODE
        if flags & os.O_NONBLOCK or access == os.O_RDWR:
            return os.open(fifo, access | flags & os.O_NONBLOCK)
        if len(self._waiting) >= MAX_PROCESSES:
            raise os_error(errno.ENFILE, "")
        self._waiting.append(_Opening(request, fifo, flags))
        raise AnswerLater

    def answer_waiting(self) -> None:
        """Answers each call whose other end has come."""
        if not self._waiting:
            return
        for opening in self._waiting.copy():
            if not opening.request.is_waiting():
                self._drop(opening)
        # Readers open first, and no end is handed over, to be closed, before all have looked.
        for opening in sorted(self._waiting, key=lambda each: each.flags & os.O_ACCMODE):
            if opening.descriptor is None:
                with suppress(OSError):  # a writer, with no reader yet
                    access = opening.flags & os.O_ACCMODE
                    opening.descriptor = os.open(opening.fifo, access | os.O_NONBLOCK)
        for opening in list(filter(_is_met, self._waiting)):
            self._waiting.remove(opening)
            assert opening.descriptor is not None
            os.set_blocking(opening.descriptor, True)
            try:
                result = opening.request.give(
                    opening.descriptor, bool(opening.flags & os.O_CLOEXEC)
                )
            except OSError as error:
                result = -(error.errno or errno.EIO)
            opening.request.answer(result)

    def close(self) -> None:
        for opening in self._waiting.copy():
            self._drop(opening)

    def _drop(self, opening: _Opening) -> None:
        self._waiting.remove(opening)
        opening.request.close()
        if opening.descriptor is not None:
            os.close(opening.descriptor)


def _is_met(opening: _Opening) -> bool:
    if opening.descriptor is None:
        return False
    return bool(opening.flags & os.O_ACCMODE) or has_writer_or_data(opening.descriptor)
