"""This is the Python API for the main system, modelled on Android's RecoverySystem.

system = RecoverySystem("my-device")
system.verify_package("update.zip")
outcome = system.install_package("update.zip")
"""

import os
from collections.abc import Sequence
from pathlib import Path

from recovery.console import CallbackConsole
from recovery.events import Emit
from recovery.outcome import Outcome
from recovery.requests import carry_out, request, request_install
from recovery.wipe_ab import MAX_WIPE_PACKAGE, store_wipe_package
from updater.base.source import FileSource, Progress
from updater.device.opening import open_device
from updater.device.trust import verify_for_device
from updater.options import RunOptions

__all__ = ["Outcome", "RecoverySystem"]


class RecoverySystem:
    """On a virtual device each request runs to its end. On a real one it restarts the machine."""

    def __init__(
        self, device: str | os.PathLike[str] | None = None, *, on_event: Emit | None = None
    ) -> None:
        """`device` is a virtual device's folder; `on_event` is given recovery's events."""
        self._folder = None if device is None else Path(device)
        self._console = CallbackConsole(on_event or (lambda _event: None))

    def verify_package(
        self, package: str | os.PathLike[str], progress: Progress | None = None
    ) -> None:
        """Raises keys.errors.SignatureError unless the device trusts the package.

        `progress` is called with the fraction done.
        """
        with open_device(self._folder) as device, FileSource.open(package) as source:
            verify_for_device(device, source, progress)

    def install_package(
        self, package: str | os.PathLike[str], *, locale: str | None = None
    ) -> Outcome:
        """Recovery verifies the package itself, so a bad one is a failed outcome."""
        with open_device(self._folder) as device:
            request_install(device, Path(package), _options(locale=locale))
            return carry_out(device, self._console, RunOptions())

    def reboot_wipe_user_data(
        self, *, reason: str | None = None, shutdown: bool = False
    ) -> Outcome:
        afterwards = ["--shutdown_after"] if shutdown else []
        return self._reboot_with(["--wipe_data", *afterwards, *_options(reason=reason)])

    def reboot_wipe_cache(self, *, reason: str | None = None) -> Outcome:
        return self._reboot_with(["--wipe_cache", *_options(reason=reason)])

    def reboot_wipe_ab(
        self, package: str | os.PathLike[str], *, reason: str | None = None
    ) -> Outcome:
        """Erases the partitions that a signed wipe package lists."""
        with open(package, "rb") as file:
            data = file.read(MAX_WIPE_PACKAGE + 1)
        with open_device(self._folder) as device:
            store_wipe_package(device, data)
        size = f"--wipe_package_size={len(data)}"
        return self._reboot_with(["--wipe_ab", size, *_options(reason=reason)])

    def _reboot_with(self, arguments: Sequence[str]) -> Outcome:
        with open_device(self._folder) as device:
            request(device, arguments)
            return carry_out(device, self._console, RunOptions())


def _options(**values: str | None) -> list[str]:
    return [f"--{name}={value}" for name, value in values.items() if value is not None]
