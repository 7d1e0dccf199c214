"""Tells whether there is charge enough to install, by Android's thresholds."""

from pathlib import Path

POWER_SUPPLIES = Path("/sys/class/power_supply")
MINIMUM_PERCENT = 20
MINIMUM_PERCENT_CHARGING = 15
_NOT_CHARGING = ("Discharging", "Not charging")  # an unknown status counts as charging


def battery_problem(supplies: Path = POWER_SUPPLIES) -> str | None:
    """Returns None if there is no battery, or one cannot be read, or any holds enough."""
    problem = None
    for supply in filter(_powers_the_machine, sorted(supplies.glob("*"))):
        percent = _percent(supply)
        if percent is None:
            continue
        charging = _read(supply, "status") not in _NOT_CHARGING
        needed = MINIMUM_PERCENT_CHARGING if charging else MINIMUM_PERCENT
        if percent >= needed:
            return None
        problem = (
            f"battery capacity is not enough for installing package: {needed}% needed "
            f"{'with' if charging else 'without'} a charger, and {supply.name} has {percent}%. "
            "Charge the device, then install again"
        )
    return problem


def _powers_the_machine(supply: Path) -> bool:
    return (
        _read(supply, "type") == "Battery"
        and _read(supply, "scope") != "Device"  # a pen or a mouse
        and _read(supply, "present") != "0"
    )


def _percent(supply: Path) -> int | None:
    if (capacity := _read(supply, "capacity")).isdecimal():
        return int(capacity)
    for unit in "energy", "charge":
        now, full = _read(supply, f"{unit}_now"), _read(supply, f"{unit}_full")
        if now.isdecimal() and full.isdecimal() and int(full):
            return int(now) * 100 // int(full)
    return None


def _read(supply: Path, name: str) -> str:
    try:
        return (supply / name).read_text("ascii", "replace").strip()
    except OSError:  # a driver fails the read of a value that it does not have
        return ""
