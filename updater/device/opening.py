"""Which device a command means."""

import os
from pathlib import Path

from updater.device.base import Device
from updater.device.fstab import MACHINE_FSTAB
from updater.device.virtual.device import VirtualDevice
from updater.errors import DeviceError


def open_device(folder: Path | None) -> Device:
    """Opens a virtual device, or with no folder this machine if it is set up to be recovered."""
    if folder is not None:
        return VirtualDevice.open(folder)
    if not os.path.exists(MACHINE_FSTAB):
        raise DeviceError(
            "no device was given. Make a virtual one with `recovery init DIR`, then pass `-d DIR` "
            f"or set RECOVERY_DEVICE. (This machine has no {MACHINE_FSTAB}, so it is left alone.)"
        )
    from updater.device.linux.device import LinuxDevice

    return LinuxDevice()
