"""What a bootloader does, played for a virtual device: obey the BCB, then start the system."""

from recovery.boot import boot
from recovery.console import Console
from recovery.events import Finished
from recovery.outcome import Next, Outcome
from updater.device.base import Device
from updater.device.bcb import BOOT_RECOVERY, Bcb, read_bcb, write_bcb
from updater.options import RunOptions

MAX_BOOTS = 32


def power_cycle(device: Device, console: Console, options: RunOptions) -> Outcome | None:
    """Every boot until the main system would run. Returns recovery's outcome, if it ran.

    A real device restarts instead, and this does not return.
    """
    device.reboot()
    outcome: Outcome | None = None
    for _ in range(MAX_BOOTS):
        if not _starts_recovery(read_bcb(device)):
            return outcome
        result = boot(device, console, options)
        outcome = _carrying_notes(outcome, result.outcome)
        obey(device, result.next)
        if result.next is Next.SHUTDOWN:
            return outcome
    write_bcb(device, Bcb())
    outcome = Outcome(
        False,
        "Boot loop",
        f"the package has restarted the device {MAX_BOOTS} times, and a phone would go on for "
        "ever. Check that each stage calls set_stage before reboot_now",
    )
    console.emit(Finished(False, outcome.summary, outcome.detail))
    return outcome


def obey(device: Device, next_step: Next) -> None:
    if next_step is Next.SHUTDOWN:
        device.power_off()
    else:
        device.reboot("recovery" if next_step is Next.RECOVERY else "")


def _starts_recovery(bcb: Bcb) -> bool:
    # Between its stages, a package has put a recovery image in the boot partition.
    return bcb.command == BOOT_RECOVERY or bool(bcb.stage and bcb.arguments)


def _carrying_notes(earlier: Outcome | None, latest: Outcome) -> Outcome:
    if earlier is None:
        return latest
    warnings = tuple(dict.fromkeys(earlier.warnings + latest.warnings))
    skipped = tuple(dict.fromkeys(earlier.skipped + latest.skipped))
    return Outcome(latest.success, latest.summary, latest.detail, warnings, skipped)
