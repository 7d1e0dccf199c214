"""Downgrade protection: a payload may not be older than the running build. No I/O happens here."""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from updater.package.payload.errors import ErrorCode, PayloadError

if TYPE_CHECKING:
    from updater.package.payload.manifest import Manifest

BUILD_DATE = "ro.build.date.utc"
SECURITY_PATCH = "ro.build.version.security_patch"
GUARDS_BOOT = "ro.build.ab_update.gki.prevent_downgrade_version"
HOW_TO_DOWNGRADE = (
    "To go back, build a downgrade with `ota build --downgrade -i OLD`; it wipes /data"
)

_TRUE = frozenset({"1", "y", "yes", "on", "true"})


def check_timestamps(manifest: "Manifest", properties: Mapping[str, str]) -> str | None:
    """Returns what is older, if the device allows downgrades."""
    problem = next(_older_parts(manifest, properties), None)
    allowed = all(
        properties.get(key) in _TRUE for key in ("ro.ota.allow_downgrade", "ro.debuggable")
    )
    if problem and not allowed:
        raise PayloadError(
            ErrorCode.kPayloadTimestampError,
            f"{problem}. {HOW_TO_DOWNGRADE}. A test device takes any payload if both "
            "ro.ota.allow_downgrade and ro.debuggable are true",
        )
    return problem


def security_patch_needs_wipe(manifest: "Manifest", properties: Mapping[str, str]) -> bool:
    """/data's keys are bound to the patch level, which only an unlocked phone lets go back."""
    new, current = manifest.security_patch_level, properties.get(SECURITY_PATCH, "")
    if not new or new >= current:
        return False
    if properties.get("ro.boot.verifiedbootstate", "green").lower() == "green":
        raise PayloadError(
            ErrorCode.kPayloadTimestampError,
            f"the payload's security patch level, {new}, is older than the device's, {current}, "
            "and a locked bootloader would not start it. An unlocked device "
            "(ro.boot.verifiedbootstate=orange) takes it, and wipes /data. The header "
            "SPL_DOWNGRADE=1, which `ota build --downgrade` adds, leaves this check out",
        )
    return True


def date_property(partition: str) -> str:
    return f"ro.{'bootimage' if partition == 'boot' else partition}.build.date.utc"


def parse_timestamp(text: str) -> int | None:
    return int(text) if re.fullmatch(r"-?[0-9]{1,19}", text) else None


def format_timestamp(timestamp: int) -> str:
    try:
        return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d %H:%M:%S} UTC ({timestamp})"
    except (OverflowError, ValueError, OSError):
        return str(timestamp)


def _older_parts(manifest: "Manifest", properties: Mapping[str, str]) -> Iterator[str]:
    built = parse_timestamp(properties.get(BUILD_DATE, "")) or 0
    # A partial update has only its partitions' own versions.
    if not manifest.partial_update and manifest.max_timestamp < built:
        yield (
            f"the payload is older than the running build: its max_timestamp is "
            f"{format_timestamp(manifest.max_timestamp)}, and {BUILD_DATE} is "
            f"{format_timestamp(built)}"
        )
    for partition in manifest.partitions:
        name, key = partition.partition_name, date_property(partition.partition_name)
        current = parse_timestamp(properties.get(key, ""))
        if current is None or not (partition.version or manifest.partial_update):
            continue
        version = parse_timestamp(partition.version)
        if version is None:
            raise PayloadError(
                ErrorCode.kDownloadManifestParseError,
                f"the version of {name} must be a timestamp to compare with {key}, "
                f"and is {partition.version[:100]!r}",
            )
        if version < current and (name != "boot" or properties.get(GUARDS_BOOT) in _TRUE):
            yield (
                f"the payload's {name} is older than the device's: its version is "
                f"{format_timestamp(version)}, and {key} is {format_timestamp(current)}"
            )
