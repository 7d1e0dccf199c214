"""Recovery's own install, boot after boot, with no signature and no request in the BCB."""

from pathlib import Path

from recovery.bootloader import BOOT_LOOP, MAX_BOOTS, carrying_notes, power_cycle
from recovery.console import Console
from recovery.install import install_from_file
from recovery.outcome import Outcome
from recovery.session import Session
from updater.device.bcb import Bcb, read_bcb, write_bcb
from updater.device.virtual.device import VirtualDevice
from updater.errors import DeviceError
from updater.options import RunOptions


def install_unsigned(
    device: VirtualDevice, package: Path, name: str, console: Console, options: RunOptions
) -> Outcome:
    """Afterwards the device runs its main system, in the new slot if there is one."""
    if pending := read_bcb(device).arguments:
        raise DeviceError(
            f"{device.folder} has a request for recovery pending ({' '.join(pending)}); "
            "finish it first with `recovery reboot`"
        )
    outcome = None
    for _ in range(MAX_BOOTS):
        device.begin_boot()
        session = Session(device, console, options, checks_signatures=False)
        result = install_from_file(session, package.open("rb"), name)
        outcome = carrying_notes(outcome, result.outcome)
        if result.reboot_to is None or not (
            result.reboot_to == "recovery" or read_bcb(device).stage
        ):
            break
        device.reboot()
    else:
        outcome = carrying_notes(outcome, BOOT_LOOP)
    assert outcome is not None
    write_bcb(device, Bcb())
    power_cycle(device, console, options)
    return outcome
