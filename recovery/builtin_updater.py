"""Recovery's end of updater.standby: a process that is started before it is known to be needed."""

import os
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

from recovery.session import Session
from updater.options import OPTIONS_VARIABLE
from updater.pipe import read_lines
from updater.standby import Orders


class BuiltinUpdater:
    """This serves one install. It must be closed."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._started: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        if not session.device.updates_in_process:
            with suppress(OSError):  # only a package that needs it should fail for that
                self._started = _start()

    def run(
        self, status_fd: int, package_fd: int, is_retry: bool, on_output: Callable[[str], None]
    ) -> int:
        """Returns its exit status, or minus the signal that killed it."""
        child, channel = self._started = self._started or _start()
        options = {OPTIONS_VARIABLE: self._session.options.encode()}
        with self._session.device.lent() as loan, child, channel:  # it ends when the channel closes
            environment = {"RECOVERY_DEVICE": "", **loan.environment, **options}
            descriptors = [status_fd, package_fd, *loan.descriptors]
            with suppress(ConnectionError):  # it has died, and its output and status say why
                Orders(status_fd, package_fd, is_retry, environment, descriptors).send(channel)
            assert child.stdout is not None
            for line in read_lines(child.stdout.fileno()):
                on_output(line)
            return child.wait()

    def close(self) -> None:
        if self._started:
            (child, channel), self._started = self._started, None
            with child, channel:
                child.kill()


def _start() -> tuple[subprocess.Popen[bytes], socket.socket]:
    ours, theirs = socket.socketpair()
    # -P: a folder named like one of our packages must not be imported from the cwd.
    argv = [sys.executable, "-P", "-m", "updater.standby"]
    # By default glibc gives each thread its own heap, and each keeps the largest buffers it had.
    environment = {"MALLOC_ARENA_MAX": "2", **os.environ}
    with theirs:
        try:
            pipe, merged = subprocess.PIPE, subprocess.STDOUT
            return subprocess.Popen(
                argv, env=environment, stdin=theirs.fileno(), stdout=pipe, stderr=merged
            ), ours
        except BaseException:
            ours.close()
            raise
