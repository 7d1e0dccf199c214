"""Describes how a piece of work, and a boot, end."""

from dataclasses import dataclass
from enum import Enum

from updater.device.remarks import Remark

WIPE_PUT_OFF = "Data wipe refused: the storage failed while an update's snapshots were merged"


class Next(Enum):
    """Says what the device does when recovery ends. A reboot's value is its target."""

    REBOOT = ""
    RECOVERY = "recovery"  # a reboot, with work still to do
    BOOTLOADER = "bootloader"  # a reboot that asks the bootloader to stay
    SHUTDOWN = "shutdown"

    @classmethod
    def restart_to(cls, target: str) -> "Next":
        return cls(target) if target in ("recovery", "bootloader") else cls.REBOOT


@dataclass(frozen=True)
class Outcome:
    success: bool
    summary: str
    detail: str = ""  # the cause of a failure; for a script, with its line and a caret
    warnings: tuple[str, ...] = ()  # failures that the script went past
    skipped: tuple[str, ...] = ()  # work left undone at the user's request
    remarks: tuple[Remark, ...] = ()  # gaps of ours, commands that failed, and stand-ins
    status: int | None = None  # of an update-binary that exited with a failure

    def explanation(self) -> str:
        notes = [f"warning: {text}" for text in self.warnings]
        notes += [f"skipped: {text}" for text in self.skipped]
        return "\n".join(filter(None, [self.detail, *notes]))


@dataclass(frozen=True)
class BootResult:
    outcome: Outcome
    next: Next = Next.REBOOT
