"""Packages that restart the device before they are done."""

from recovery.install import InstallResult
from recovery.outcome import Next


def next_boot(result: InstallResult) -> Next | None:
    """Returns the restart that the package asked for, if it has another stage to run."""
    if result.reboot_to is None:
        return None
    return Next.RECOVERY if result.reboot_to == "recovery" else Next.REBOOT
