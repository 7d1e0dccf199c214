"""`recovery reboot` switches a device off and on."""

import sys
from collections.abc import Iterator
from pathlib import Path

import click

from recovery.bootloader import power_cycle
from recovery.cli.booting import Screen, exit_by, run_options, screen_options
from recovery.cli.common import Command, device_option, say
from recovery.events import Printed
from recovery.ui.streams import JsonConsole
from updater.device.base import Device
from updater.device.opening import open_device
from updater.device.slots import read_boot_control
from updater.errors import DeviceError
from updater.images.super.metadata import SLOTS
from updater.options import RunOptions


@click.command("reboot", cls=Command)
@device_option
@click.option(
    "--fail-boot",
    is_flag=True,
    help="Have a new A/B slot crash at every start, so that the bootloader falls back.",
)
@screen_options
@run_options
def command(
    device_folder: Path | None, fail_boot: bool, screen: Screen, options: RunOptions
) -> None:
    """Switch the device off and on.

    The bootloader starts recovery for as long as the BCB asks for it, and then picks a slot.
    """
    with open_device(device_folder) as device:
        on_trial = _slot_on_trial(device)
        if fail_boot and not (on_trial and device.is_virtual):
            raise DeviceError(
                "--fail-boot needs a virtual A/B device with a new slot that is not yet marked "
                "successful; apply an update first"
            )
        outcome = screen.show(
            device, lambda console: power_cycle(device, console, options, new_slot_fails=fail_boot)
        )
        if screen.kind == "json":
            for line in () if outcome else _what_runs(device, on_trial):
                JsonConsole(sys.stdout).emit(Printed(line))
        elif outcome is None or (outcome.success and on_trial):
            say("\n".join(_what_runs(device, on_trial)))
    exit_by(outcome)


def _slot_on_trial(device: Device) -> str | None:
    """Returns the slot that the bootloader is to try, or has been trying."""
    if device.slot not in SLOTS:
        return None
    control = read_boot_control(device)
    candidates = (slot for slot in (control.active, device.slot) if slot)
    return next((slot for slot in candidates if not control[slot].successful), None)


def _what_runs(device: Device, on_trial: str | None) -> Iterator[str]:
    if on_trial and on_trial != device.slot:
        yield f"Slot {on_trial} used up its tries without being marked successful: falling back"
    yield "The main system is running" + (f" in slot {device.slot}" if device.slot else "")
    if on_trial and on_trial == device.slot:
        tries = read_boot_control(device)[on_trial].tries
        yield f"Tries left: {tries}. Keep this slot with `recovery slot --mark-successful`"
