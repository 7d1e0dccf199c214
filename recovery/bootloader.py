"""Plays the bootloader of a virtual device, which obeys the BCB and then starts the system."""

from dataclasses import replace

from recovery.arguments import BCB_COMMANDS
from recovery.boot import boot
from recovery.console import Console
from recovery.events import Finished, Printed
from recovery.outcome import Next, Outcome
from updater.device.base import Device
from updater.device.bcb import BOOT_RECOVERY, Bcb, read_bcb, write_bcb
from updater.device.slots import read_boot_control, write_boot_control
from updater.engine.switch import drop_void_powerwash
from updater.errors import DeviceError
from updater.images.super.metadata import SLOTS
from updater.options import RunOptions

MAX_BOOTS = 32
BOOT_LOOP = Outcome(
    False,
    "Boot loop",
    f"the package has restarted the device {MAX_BOOTS} times, and a phone would go on for "
    "ever. Check that each stage calls set_stage before reboot_now",
)


class NoSystemError(DeviceError):
    """The slot that the bootloader starts holds no whole build."""


def power_cycle(
    device: Device, console: Console, options: RunOptions, *, new_slot_fails: bool = False
) -> Outcome | None:
    """Runs every boot until the main system would run. Returns recovery's outcome, if it ran.

    A real device restarts instead, and this does not return.
    """
    device.reboot()
    if device.slot in SLOTS:
        drop_void_powerwash(device)
    outcome: Outcome | None = None
    for _ in range(MAX_BOOTS):
        if not starts_recovery(read_bcb(device)):
            try:
                _start_system(device, console, new_slot_fails)
            except NoSystemError as error:
                if outcome is None or outcome.success:
                    raise
                console.emit(Printed(str(error)))  # the failure that led to it says more
            return outcome
        result = boot(device, console, options)
        outcome = carrying_notes(outcome, result.outcome)
        obey(device, result.next)
        if result.next is Next.SHUTDOWN:
            return outcome
    write_bcb(device, Bcb())
    console.emit(Finished(False, BOOT_LOOP.summary, BOOT_LOOP.detail))
    return BOOT_LOOP


def obey(device: Device, next_step: Next) -> None:
    if next_step is Next.SHUTDOWN:
        device.power_off()
    else:
        device.reboot(next_step.value)


def _start_system(device: Device, console: Console, new_slot_fails: bool) -> None:
    """Picks a slot. One that fails is started again and again, until it has no tries left."""
    if device.slot not in SLOTS or not device.is_virtual:
        return
    control = before = read_boot_control(device)
    problems: dict[str, str | None] = {}
    while slot := control.active:
        control = control.after_starting(slot)
        if slot not in problems and problems.setdefault(slot, boot_problem(device, slot)):
            console.emit(Printed(f"Slot {slot} cannot boot: {problems[slot]}"))
        if control[slot].successful or not (new_slot_fails or problems[slot]):
            break
    if control != before:
        write_boot_control(device, control)
    if slot is None:
        raise DeviceError(
            "No bootable slot: neither was marked successful before its tries ran out. "
            "Give one new tries with `recovery slot --set-active SLOT`"
        )
    if problems[slot]:  # no bootloader gives up a slot that is marked successful
        raise NoSystemError(
            f"No system starts, as slot {slot} cannot boot: {problems[slot]}. Choose the other "
            "with `recovery slot --set-active SLOT`, or install a full package"
        )
    device.start_slot(slot)
    if device.has_virtual_ab:
        from updater.engine.virtual_ab.lifecycle import note_boot

        note_boot(device)


def boot_problem(device: Device, slot: str) -> str | None:
    """Says why a slot of a Virtual A/B device holds no whole build, if so."""
    if not device.has_virtual_ab:
        return None
    from updater.engine.virtual_ab import lifecycle

    return lifecycle.boot_problem(device, slot)


def starts_recovery(bcb: Bcb) -> bool:
    # Between its stages, a package has put a recovery image in the boot partition.
    return bcb.command in (BOOT_RECOVERY, *BCB_COMMANDS) or bool(bcb.stage and bcb.arguments)


def carrying_notes(earlier: Outcome | None, latest: Outcome) -> Outcome:
    if earlier is None:
        return latest
    warnings = tuple(dict.fromkeys(earlier.warnings + latest.warnings))
    skipped = tuple(dict.fromkeys(earlier.skipped + latest.skipped))
    remarks = tuple(dict.fromkeys(earlier.remarks + latest.remarks))
    return replace(latest, warnings=warnings, skipped=skipped, remarks=remarks)
