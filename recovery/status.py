"""Gathers what `recovery status` tells of a device."""

from dataclasses import asdict
from typing import Any

from recovery import logs
from updater.device.base import Device
from updater.device.bcb import read_bcb
from updater.device.slots import read_boot_control
from updater.device.trust import trusted_keys
from updater.errors import UpdaterError
from updater.images.super.metadata import SLOTS


def device_status(device: Device) -> dict[str, Any]:
    bcb = read_bcb(device)
    return {
        "slot": device.slot,
        "slots": slot_status(device) if device.slot in SLOTS else None,
        "snapshots": _snapshots(device),
        "bcb": {
            "command": bcb.command,
            "status": bcb.status,
            "arguments": bcb.arguments,
            "stage": bcb.stage,
        },
        "properties": dict(sorted(device.properties().items())),
        "partitions": [asdict(info) for _, info in sorted(device.partitions().items())],
        "keys": [key.description for key in trusted_keys(device)],
        "last_install": _last_install(device),
    }


def slot_status(device: Device) -> dict[str, dict[str, Any]]:
    control = read_boot_control(device)
    return {
        slot: {
            "running": slot == device.slot,
            "active": slot == control.active,
            "bootable": control[slot].bootable,
            **asdict(control[slot]),
        }
        for slot in SLOTS
    }


def _snapshots(device: Device) -> dict[str, Any] | None:
    if not device.has_virtual_ab:
        return None
    from updater.engine.virtual_ab.lifecycle import snapshot_status

    return snapshot_status(device)


def _last_install(device: Device) -> dict[str, Any] | None:
    try:
        lines = (logs.read_note(device, logs.LAST_INSTALL) or "").splitlines()
    except (OSError, UpdaterError):
        return None  # /cache holds no file system
    if len(lines) < 2:
        return None
    return {"package": lines[0], "success": lines[1] == "1", "details": lines[2:]}
