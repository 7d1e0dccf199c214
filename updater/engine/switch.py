"""Handing the next boot to the new slot, with the wipe that may go with it, and taking that back.

The switch and the wipe request are in different sectors, so a power cut can fall between them. The
request therefore goes first, and names in the BCB's `status` the slot that it is for. It counts
only while that slot is the active one, which makes the switch the single step that decides both.
"""

from contextlib import suppress
from dataclasses import replace

from updater.device.base import SUPER, Device
from updater.device.bcb import Bcb, read_bcb, write_bcb
from updater.device.slots import other_slot, read_boot_control, running_slot, write_boot_control
from updater.device.snapshots.tables import is_given_up
from updater.errors import UpdaterError
from updater.images.super.metadata import MetadataError
from updater.images.super.slots import read_slot

POWERWASH_ARGUMENTS = "--wipe_data", "--reason=wipe_data_from_ota"

_FOR_SLOT = "wipe-for-slot-"


def switch_is_pending(device: Device) -> bool:
    """Only misc is asked, so a wipe of /data or /cache changes nothing."""
    control, running = read_boot_control(device), running_slot(device)
    other = control[other_slot(running)]
    return other.bootable and other.priority > control[running].priority


def claim_target(device: Device) -> None:
    """Lets only the running slot boot, before the other one is written."""
    running = running_slot(device)
    control = read_boot_control(device).with_successful(running).with_active(running)
    write_boot_control(device, control.with_unbootable(other_slot(running)))
    drop_void_powerwash(device)


def switch_to_target(device: Device, powerwash: bool, *, wipe_last: bool = False) -> None:
    """`wipe_last` is for a BCB that would have this whole install repeated after a power cut."""
    target = other_slot(running_slot(device))
    before = read_boot_control(device)
    after = before.with_active(target)
    if _is_given_up(device, other_slot(target)):
        after = after.with_unbootable(other_slot(target))
    try:
        if powerwash and not wipe_last:
            _request_powerwash(device, target)
        write_boot_control(device, after)
        if powerwash and wipe_last:
            _request_powerwash(device, target)
    except (OSError, UpdaterError):
        with suppress(OSError, UpdaterError):  # an update that reports failure must not boot
            write_boot_control(device, before)
            drop_void_powerwash(device)
        raise


def switch_back(device: Device) -> None:
    """Takes back a pending switch and its wipe. The written slot must not be a fallback either."""
    if switch_is_pending(device):
        running = running_slot(device)
        control = read_boot_control(device).with_active(running)
        write_boot_control(device, control.with_unbootable(other_slot(running)))
    drop_void_powerwash(device)


def drop_void_powerwash(device: Device) -> bool:
    """Clears a wipe request whose slot is not going to boot. Returns whether there was one."""
    bcb = read_bcb(device)
    is_ours = bcb.status.startswith(_FOR_SLOT) and tuple(bcb.arguments) == POWERWASH_ARGUMENTS
    if is_ours and bcb.status.removeprefix(_FOR_SLOT) != read_boot_control(device).active:
        write_bcb(device, Bcb())
        return True
    return False


def _is_given_up(device: Device, slot: str) -> bool:
    """Such a slot is left bootable until the switch, as it may be what holds recovery."""
    if not device.has_virtual_ab:
        return False
    with device.open_partition(SUPER) as super_partition, suppress(MetadataError):
        return is_given_up(read_slot(super_partition, slot), slot)
    return False


def _request_powerwash(device: Device, target: str) -> None:
    request = Bcb().asking_recovery_for(POWERWASH_ARGUMENTS)
    write_bcb(device, replace(request, status=_FOR_SLOT + target))
