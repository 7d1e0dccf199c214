"""Checks a package's metadata against the device, before anything is written."""

from collections.abc import Mapping

from updater.device.base import Device
from updater.engine.downgrade import HOW_TO_DOWNGRADE, SECURITY_PATCH
from updater.errors import DeviceError, PackageError
from updater.package.archive import Archive
from updater.package.metadata import (
    MAX_METADATA_SIZE,
    METADATA_ENTRY,
    PROTOBUF_ENTRY,
    PackageMetadata,
)
from updater.releases import RecoveryKind

_PANICS = "kernel_panic", "panic"
_USE_FULL = "Install that build first, or use a full package"


def check_boot_reason(device: Device) -> None:
    """A device that has crashed into a pending update is not trusted to finish it."""
    reason = device.properties().get("ro.boot.bootreason", "")
    if reason.lower() in _PANICS and _is_at_least(device, 7.1):
        raise DeviceError(
            f"bootreason is in the blocklist; skip OTA installation: ro.boot.bootreason is "
            f"{reason}, so the kernel crashed before this boot. Restart, and ask for it again"
        )


def check_patch_level(package: Archive, device: Device) -> str | None:
    """This applies to any kind of package, from Android 12. May return a warning."""
    current = device.properties().get(SECURITY_PATCH, "")
    applies = _is_at_least(device, 12) and device.recovery.kind is not RecoveryKind.TWRP
    if not (applies and current and PROTOBUF_ENTRY in package):
        return None
    from updater.base.protobuf import parse
    from updater.package.ota_metadata_pb2 import OtaMetadata

    try:
        data = package.read(PROTOBUF_ENTRY, MAX_METADATA_SIZE)
        metadata = parse(OtaMetadata, data, PROTOBUF_ENTRY)
    except PackageError as error:
        return f"the security patch level is not checked, as on a phone: {error}"
    new = metadata.postcondition.security_patch_level.decode(errors="replace")
    if new >= current or metadata.spl_downgrade or metadata.downgrade:
        return None
    if new:
        raise patch_level_goes_back(new, current)
    return f"a phone would deny this as an SPL downgrade: {PROTOBUF_ENTRY} has no patch level"


def is_wipe_package(metadata: PackageMetadata, device: Device) -> bool:
    """Tells whether installing it wipes the device. An older recovery takes one only from misc."""
    return metadata.get("ota-type") == "BRICK" and _is_at_least(device, 14)


def check_wipe_metadata(metadata: PackageMetadata, properties: Mapping[str, str]) -> None:
    check_addressee(metadata, properties, "BRICK", "it is to wipe the device")
    tags = properties.get("ro.build.tags", "")
    if not metadata.get("serialno") and tags in ("", "release-keys"):
        raise PackageError(
            "serial number is missing from package: only a test build takes a wipe package with "
            f"no serialno, and ro.build.tags is {tags or 'not set'}"
        )


def _is_at_least(device: Device, release: float) -> bool:
    return device.android is None or device.android >= release


def check_addressee(
    metadata: PackageMetadata, properties: Mapping[str, str], wanted: str, because: str
) -> None:
    if (kind := metadata.get("ota-type")) != wanted:
        raise PackageError(
            f"Unexpected ota package type, expects {wanted}, actual {kind or 'none'}: {because}, "
            f"so its {METADATA_ENTRY} needs ota-type={wanted}"
        )
    require_listed(
        metadata, "pre-device", properties, "ro.product.device", "product", mandatory=True
    )
    require_listed(metadata, "serialno", properties, "ro.serialno", "serial")


def require_listed(
    metadata: PackageMetadata,
    key: str,
    properties: Mapping[str, str],
    name: str,
    what: str = "source build",
    *,
    mandatory: bool = False,
) -> None:
    accepted, actual = metadata.alternatives(key), properties.get(name, "")
    if (accepted or mandatory) and actual not in accepted:
        advice = _USE_FULL if key.startswith("pre-build") else "Get the package for this device"
        raise PackageError(
            f"Package is for {what} {metadata.get(key) or '(none)'} but expected "
            f"{actual or '(none)'}: its {key} is not the device's {name}. {advice}"
        )


def patch_level_goes_back(new: str, current: str) -> PackageError:
    return PackageError(
        f"Denying OTA because it's SPL downgrade: the package's security patch level is {new}, "
        f"and the device's is {current}, so /data could not be decrypted. {HOW_TO_DOWNGRADE}"
    )
