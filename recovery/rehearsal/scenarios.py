"""What is rehearsed: how it is asked for, and how a device gets from power-on to its end."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from recovery.bootloader import power_cycle
from recovery.console import CallbackConsole
from recovery.outcome import Outcome
from recovery.requests import request
from updater.block.transfer_list import MAX_LIST_SIZE, parse_transfer_list
from updater.device.base import Device
from updater.device.virtual.device import STAGED_PACKAGE
from updater.errors import PackageError
from updater.options import RunOptions
from updater.package.archive import Archive

NOBODY = CallbackConsole(lambda _event: None)


class Scenario(ABC):
    name: ClassVar[str]

    def prepare(self, device: Device) -> None:  # noqa: B027
        """What happens before the first cut."""

    @abstractmethod
    def ask(self, device: Device) -> None:
        """Until this returns, a cut may leave the device as it was. Afterwards it must finish."""

    def finish(self, device: Device, options: RunOptions) -> Outcome | None:
        """None if there was nothing left to do."""
        return power_cycle(device, NOBODY, options)

    def weaknesses(self) -> Iterator[str]:
        """What is known to make this unable to restart."""
        return iter(())


@dataclass(frozen=True)
class Install(Scenario):
    """As `recovery install` does it."""

    name = "install"
    package: Path
    arguments: tuple[str, ...] = ()

    def prepare(self, device: Device) -> None:
        with self.package.open("rb") as stream:
            device.stage_package(stream)

    def ask(self, device: Device) -> None:
        request(device, [f"--update_package={STAGED_PACKAGE}", *self.arguments])

    def weaknesses(self) -> Iterator[str]:
        with Archive.open(self.package) as package:
            for name in (name for name in package.entries if name.endswith(".transfer.list")):
                with suppress(PackageError):  # then the script does not use it
                    plan = parse_transfer_list(package.read(name, MAX_LIST_SIZE))
                    if plan.is_incremental and not plan.has_hashes:
                        yield (
                            f"{name} is a version {plan.version} transfer list. It overwrites its "
                            "source and has no hashes to tell how far it got, so no updater can "
                            "resume it. Build the package with version 3 or 4"
                        )


@dataclass(frozen=True)
class Wipe(Scenario):
    name = "wipe"
    arguments: tuple[str, ...]

    def ask(self, device: Device) -> None:
        request(device, self.arguments)


def scenarios_for(package: Path | None, arguments: Sequence[str] = ()) -> list[Scenario]:
    """`arguments` are recovery's."""
    if package is None:
        return [Wipe(tuple(arguments))]
    return [Install(package, tuple(arguments))]
