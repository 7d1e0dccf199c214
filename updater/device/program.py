"""A program for a device to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from updater.errors import DeviceError

PACKAGE_PATH = "/tmp/update.zip"


class CannotRunProgramError(DeviceError):
    """This machine cannot run it faithfully: there is no sandbox, or it is for another CPU."""


@dataclass(frozen=True)
class Program:
    argv: Sequence[str]  # argv[0] is a path on the device
    on_output: Callable[[str], None]  # each line of its stdout and stderr
    status_fd: int | None = None  # inherited under the same number
    package_fd: int | None = None  # readable at PACKAGE_PATH
    time_limit: float | None = None  # seconds; None for the device's default
