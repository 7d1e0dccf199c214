"""`recovery slot` does what Android's bootctl does."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from recovery.cli.common import Command, device_option, json_option, say, say_json
from recovery.status import slot_status
from updater.device.opening import open_device
from updater.device.slots import read_boot_control, running_slot, write_boot_control
from updater.errors import DeviceError
from updater.images.super.metadata import SLOTS


@click.command("slot", cls=Command)
@device_option
@click.option("--mark-successful", is_flag=True, help="Keep the running slot: it has booted well.")
@click.option("--set-active", type=click.Choice(SLOTS), help="Boot this slot next.")
@click.option("--set-unbootable", type=click.Choice(SLOTS), help="Never boot this slot.")
@json_option
def command(
    device_folder: Path | None,
    mark_successful: bool,
    set_active: str | None,
    set_unbootable: str | None,
    as_json: bool,
) -> None:
    """Show or change which A/B slot boots.

    A new slot loses a try at each boot until it is marked successful. With none left, the
    bootloader falls back to the other.
    """
    with open_device(device_folder) as device:
        control = before = read_boot_control(device)
        if mark_successful:
            control = control.with_successful(running_slot(device))
        if set_active:
            from recovery.bootloader import boot_problem  # loads all of recovery

            if problem := boot_problem(device, set_active):
                raise DeviceError(f"slot {set_active} cannot boot: {problem}")
            control = control.with_active(set_active)
        if set_unbootable:
            control = control.with_unbootable(set_unbootable)
            if control.active is None:
                raise DeviceError(f"slot {set_unbootable} is the only one that can boot")
        if mark_successful or control != before:
            write_boot_control(device, control)
        slots = slot_status(device)
    if as_json:
        say_json(slots)
    else:
        say("\n".join(slot_lines(slots)))


def slot_lines(slots: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    for name, slot in slots.items():
        roles = ["running"] * slot["running"] + ["boots next"] * slot["active"]
        state = "successful" if slot["successful"] else f"not yet successful, tries {slot['tries']}"
        facts = [state, f"priority {slot['priority']}"] if slot["bootable"] else ["unbootable"]
        yield f"{name}: {', '.join(roles + facts)}"
