"""What recovery asks of an A/B package's metadata, ahead of the engine. No I/O happens here."""

from collections.abc import Mapping

from updater.engine.downgrade import (
    BUILD_DATE,
    HOW_TO_DOWNGRADE,
    SECURITY_PATCH,
    format_timestamp,
    parse_timestamp,
)
from updater.errors import PackageError
from updater.package.metadata import METADATA_ENTRY, PackageMetadata
from updater.package.payload.errors import ErrorCode

_USE_FULL = "Install that build first, or use a full package"
_AS_THE_ENGINE_SAYS = f"update_engine's {ErrorCode.kPayloadTimestampError.label}"


def check_ab_metadata(metadata: PackageMetadata, properties: Mapping[str, str]) -> None:
    if (kind := metadata.get("ota-type")) != "AB":
        raise PackageError(
            f"Unexpected ota package type, expects AB, actual {kind or 'none'}: the package has a "
            f"payload.bin, so its {METADATA_ENTRY} needs ota-type=AB"
        )
    _require(metadata, "pre-device", properties, "ro.product.device", "product", mandatory=True)
    _require(metadata, "serialno", properties, "ro.serialno", "serial")
    _require(metadata, "pre-build-incremental", properties, "ro.build.version.incremental")
    _require(metadata, "pre-build", properties, "ro.build.fingerprint")
    _check_timestamp(metadata, properties)
    _check_security_patch(metadata, properties)


def _require(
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


def _check_timestamp(metadata: PackageMetadata, properties: Mapping[str, str]) -> None:
    built = parse_timestamp(properties.get(BUILD_DATE, "")) or 0
    posted = parse_timestamp(metadata.get("post-timestamp", ""))
    if posted is not None and posted >= built:
        return
    if metadata.get("ota-downgrade") != "yes":
        raise PackageError(
            "Update package is older than the current build, and downgrade not allowed: its "
            f"post-timestamp is {'missing' if posted is None else format_timestamp(posted)}, and "
            f"{BUILD_DATE} is {format_timestamp(built)}; this is {_AS_THE_ENGINE_SAYS}. "
            f"{HOW_TO_DOWNGRADE}"
        )
    if not metadata.get("pre-build"):
        raise PackageError(
            "Downgrade package must have a pre-build version set: it says ota-downgrade=yes, and "
            f"not from which build. {HOW_TO_DOWNGRADE}"
        )


def _check_security_patch(metadata: PackageMetadata, properties: Mapping[str, str]) -> None:
    new, current = metadata.get("post-security-patch-level"), properties.get(SECURITY_PATCH, "")
    declared = "yes" in (metadata.get("spl-downgrade"), metadata.get("ota-downgrade"))
    if new and new < current and not declared:
        raise PackageError(
            f"Denying OTA because it's SPL downgrade: the package's security patch level is {new}, "
            f"and the device's is {current}, so /data could not be decrypted. {HOW_TO_DOWNGRADE}"
        )
