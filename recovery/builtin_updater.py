"""Hands our updater its orders, and follows its output. The other end is updater.standby."""

from collections.abc import Callable
from contextlib import suppress

from recovery.session import Session
from recovery.standby import Started, stop, take_or_start
from updater.options import OPTIONS_VARIABLE
from updater.pipe import read_lines
from updater.standby import Orders


class BuiltinUpdater:
    """An instance serves one install, and must be closed."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._started: Started | None = None
        if not session.device.updates_in_process:
            with suppress(OSError):  # only a package that needs it should fail for that
                self._started = take_or_start()

    def run(
        self, status_fd: int, package_fd: int, is_retry: bool, on_output: Callable[[str], None]
    ) -> int:
        """Returns its exit status, or minus the signal that killed it."""
        options = {OPTIONS_VARIABLE: self._session.options.encode()}
        self._started = child, channel = self._started or take_or_start()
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
            stop(*self._started)
