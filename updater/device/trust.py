"""Whom a device trusts."""

from typing import TYPE_CHECKING

from updater.base.source import Progress, ReadableAt
from updater.device.base import Device

if TYPE_CHECKING:
    from keys.trust import TrustedKey


def trusted_keys(device: Device) -> list["TrustedKey"]:
    from keys.trust import parse_trust_store

    stores = device.trust_stores().items()
    return [key for name, data in stores for key in parse_trust_store(data, name)]


def verify_for_device(
    device: Device, package: ReadableAt, progress: Progress | None = None
) -> "TrustedKey":
    from keys.verify import verify_package

    return verify_package(package, trusted_keys(device), progress)
