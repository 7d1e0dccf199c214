"""Leaves a request in the BCB and restarts, as a main system does."""

from collections.abc import Sequence
from pathlib import Path

from recovery.arguments import parse_arguments
from recovery.boot import check_fit
from recovery.bootloader import power_cycle
from recovery.console import Console
from recovery.outcome import Outcome
from updater.device.base import Device
from updater.device.bcb import Bcb, write_bcb
from updater.options import RunOptions


def request(device: Device, arguments: Sequence[str]) -> None:
    """Has the next boot enter recovery with these arguments."""
    check_fit(parse_arguments(arguments))
    device.sync()
    write_bcb(device, Bcb().asking_recovery_for(arguments))


def request_install(device: Device, package: Path, arguments: Sequence[str] = ()) -> None:
    with package.open("rb") as stream:
        path = device.stage_package(stream)
    try:
        request(device, [f"--update_package={path}", *arguments])
    except BaseException:
        device.unstage_package(path)
        raise


def carry_out(device: Device, console: Console, options: RunOptions) -> Outcome:
    """Restarts a device that has a request, and gives recovery's answer to it."""
    device.reboot("recovery")  # for a bootloader that goes by this, and not by the BCB
    outcome = power_cycle(device, console, options)
    assert outcome is not None
    return outcome
