"""Checks an A/B package's metadata, ahead of the engine. No I/O happens here."""

from collections.abc import Mapping

from recovery.package_checks import check_addressee, patch_level_goes_back, require_listed
from updater.engine.downgrade import (
    BUILD_DATE,
    HOW_TO_DOWNGRADE,
    SECURITY_PATCH,
    format_timestamp,
    parse_timestamp,
)
from updater.errors import PackageError
from updater.package.metadata import PackageMetadata
from updater.package.payload.errors import ErrorCode

_AS_THE_ENGINE_SAYS = f"update_engine's {ErrorCode.kPayloadTimestampError.label}"


def check_ab_metadata(metadata: PackageMetadata, properties: Mapping[str, str]) -> None:
    check_addressee(metadata, properties, "AB", "the package has a payload.bin")
    require_listed(metadata, "pre-build-incremental", properties, "ro.build.version.incremental")
    require_listed(metadata, "pre-build", properties, "ro.build.fingerprint")
    _check_timestamp(metadata, properties)
    _check_security_patch(metadata, properties)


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
        raise patch_level_goes_back(new, current)
