"""Refuses what the recovery of a given kind and release would, before it starts an updater."""

from updater.behaviours import Behaviour, Updater, zip_problem
from updater.device.base import Device
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.metadata import METADATA_ENTRY, PackageMetadata
from updater.releases import RecoveryKind

_OTHERS_TAKE_IT = "TWRP and LineageOS's recovery take it"


def check_recovery_takes(device: Device, package: Archive, metadata: PackageMetadata) -> None:
    """TWRP is built from newer sources than its phone's system, and so has no release's limits."""
    kind, release = device.recovery.kind, device.android
    is_of_its_release = kind in (RecoveryKind.AOSP, RecoveryKind.LINEAGE)
    if release and is_of_its_release and (problem := zip_problem(package, Updater(release))):
        raise PackageError(f"the recovery of Android {release:g} cannot open this zip: {problem}")
    if kind is not RecoveryKind.AOSP:
        return
    if Behaviour.STOCK_NEEDS_METADATA.holds_in(release) and METADATA_ENTRY not in package:
        raise PackageError(
            f"Failed to find {METADATA_ENTRY}: from Android 10 on, a stock recovery refuses a zip "
            f"without it. {_OTHERS_TAKE_IT}"
        )
    properties = device.properties()
    takes_only_ab = (
        properties.get("ro.build.ab_update") == "true"
        and properties.get("ro.virtual_ab.allow_non_ab") != "true"
    )
    ota_type = metadata.get("ota-type")
    if takes_only_ab and Behaviour.STOCK_NEEDS_AB.holds_in(release) and ota_type != "AB":
        raise PackageError(
            f"Unexpected ota package type, expects AB, actual {ota_type or 'none'}: the stock "
            f"recovery of a phone with two slots runs no update-binary. {_OTHERS_TAKE_IT}"
        )


def duplicates_gap(release: float | None) -> str | None:
    """Says so if a zip with a name twice is refused only here, and not by that release."""
    if not Behaviour.READS_DUPLICATES.holds_in(release):
        return None
    return f"a recovery of Android {release:g} would go on, with one of the duplicate entries"
