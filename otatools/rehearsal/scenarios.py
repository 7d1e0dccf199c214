"""What is rehearsed: how it is asked for, and how a device gets from power-on to its end."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from recovery.bootloader import carrying_notes, power_cycle, starts_recovery
from recovery.console import CallbackConsole, Console
from recovery.outcome import Outcome
from recovery.requests import request
from updater.block.transfer_list import MAX_LIST_SIZE, parse_transfer_list
from updater.device.base import Device
from updater.device.bcb import read_bcb
from updater.device.slots import running_slot
from updater.device.virtual.device import STAGED_PACKAGE
from updater.engine.maintenance import keep_running_slot
from updater.engine.request import Request
from updater.engine.status import Result
from updater.engine.switch import switch_is_pending
from updater.engine.update import apply_request
from updater.errors import DeviceError, PackageError
from updater.options import RunOptions
from updater.package.archive import Archive
from updater.package.kind import is_ab
from updater.package.metadata import read_metadata
from updater.package.payload.container import MAGIC

SILENT_CONSOLE = CallbackConsole(lambda _event: None)


class Scenario:
    name: ClassVar[str]

    def prepare(self, device: Device) -> None:
        """Does what happens before the first cut."""

    def ask(self, device: Device) -> None:
        """Until this returns, a cut may leave the device as it was. Afterwards it must finish."""

    def finish(
        self, device: Device, options: RunOptions, console: Console = SILENT_CONSOLE
    ) -> Outcome | None:
        """Returns None if there was nothing left to do."""
        return power_cycle(device, console, options)

    def weaknesses(self) -> Iterator[str]:
        """Yields what is known to make this unable to restart."""
        return iter(())


@dataclass
class Install(Scenario):
    """Installs a package as `recovery install` does."""

    name = "install"
    package: Path
    arguments: tuple[str, ...] = ()
    old_slot: str | None = None

    def prepare(self, device: Device) -> None:
        self.old_slot = device.slot
        with self.package.open("rb") as stream:
            device.stage_package(stream)

    def ask(self, device: Device) -> None:
        request(device, [f"--update_package={STAGED_PACKAGE}", *self.arguments])

    def finish(
        self, device: Device, options: RunOptions, console: Console = SILENT_CONSOLE
    ) -> Outcome | None:
        outcome = super().finish(device, options, console)
        return outcome if device.slot == self.old_slot else _keep_new_slot(device, outcome)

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


@dataclass
class EngineUpdate(Scenario):
    """Applies the payload whenever the old slot starts, as the main system does."""

    name = "engine"
    package: Path
    old_slot: str = ""

    def prepare(self, device: Device) -> None:
        self.old_slot = running_slot(device)
        if switch_is_pending(device):
            raise DeviceError("the device has an update waiting; run `recovery reboot` first")

    def finish(
        self, device: Device, options: RunOptions, console: Console = SILENT_CONSOLE
    ) -> Outcome | None:
        outcome = super().finish(device, options, console)
        if device.slot == self.old_slot and not starts_recovery(read_bcb(device)):
            payload = Request(str(self.package.absolute()))
            outcome = _outcome_of(apply_request(device, payload, options=options))
            if outcome.success and (wiped := super().finish(device, options, console)):
                outcome = carrying_notes(outcome, wiped)
        return outcome if device.slot == self.old_slot else _keep_new_slot(device, outcome)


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
    with package.open("rb") as file:
        if file.read(len(MAGIC)) == MAGIC:
            return [EngineUpdate(package)]
    install = Install(package, tuple(arguments))
    return [install, EngineUpdate(package)] if _is_for_engine(package) else [install]


def _keep_new_slot(device: Device, outcome: Outcome | None) -> Outcome | None:
    if not device.has_virtual_ab or (outcome and not outcome.success):
        return outcome
    return carrying_notes(outcome, _outcome_of(keep_running_slot(device)))


def _outcome_of(result: Result) -> Outcome:
    summary = f"update_engine reports {result.code.label}"
    return Outcome(result.success, summary, result.message, result.warnings, result.skipped)


def _is_for_engine(path: Path) -> bool:
    with suppress(PackageError), Archive.open(path) as package:  # or else the install says why
        return is_ab(package, read_metadata(package))
    return False
