"""The plain and the full view share these words."""

from recovery.events import Booted


def device_facts(boot: Booted) -> list[str]:
    """Returns the device, then whichever of slot, stage and reason this boot has."""
    labelled = ("", boot.device), ("slot ", boot.slot), ("stage ", boot.stage)
    return [label + value for label, value in (*labelled, ("reason ", boot.reason)) if value]
