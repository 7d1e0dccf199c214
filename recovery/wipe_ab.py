"""`--wipe_ab` retires a device, by erasing the partitions that a signed wipe package lists.

The main system leaves the package in misc. Its metadata says ota-type=BRICK.
"""

from keys.errors import KeysError
from recovery.events import Phase
from recovery.outcome import Outcome
from recovery.package_checks import check_wipe_metadata
from recovery.session import Session
from recovery.wipe import erase_each, settle_snapshots
from updater.base.sizes import KIB, format_size
from updater.base.source import BytesSource
from updater.base.textfile import decode_lines
from updater.device.base import SUPER, Device
from updater.device.trust import verify_for_device
from updater.errors import DeviceError, PackageError, UpdaterError, describe
from updater.package.archive import Archive
from updater.package.metadata import read_metadata

MAX_WIPE_PACKAGE = 16 * KIB  # Android's system space follows it
MAX_WIPE_LIST = 64 * KIB

_OFFSET_IN_MISC = 16 * KIB
_LIST_ENTRY = "recovery.wipe"
_LIST_ON_DEVICE = "/etc/recovery.wipe"
_FAILED = "Wipe failed"


def store_wipe_package(device: Device, package: bytes) -> None:
    if len(package) > MAX_WIPE_PACKAGE:
        raise PackageError(
            f"the wipe package is too large: misc holds {format_size(MAX_WIPE_PACKAGE)} of one"
        )
    with device.open_partition(device.misc, writable=True) as misc:
        misc.write(_OFFSET_IN_MISC, package)
        misc.sync()


def wipe_ab(session: Session, package_size: int) -> Outcome:
    session.begin(Phase.VERIFYING, "the wipe package")
    try:
        source = _stored_package(session.device, package_size)
        signer = verify_for_device(session.device, source)
        session.log(f"Whole-file signature verified with {signer.description}")
        locations = partitions_to_erase(session.device, Archive(source, "the wipe package"))
    except (UpdaterError, KeysError, OSError) as error:
        return Outcome(False, _FAILED, f"Failed to verify wipe package: {describe(error)}")
    return erase_partitions(session, locations)


def partitions_to_erase(device: Device, package: Archive) -> list[str]:
    """The package's signature must have been verified."""
    check_wipe_metadata(read_metadata(package), device.properties())
    if _LIST_ENTRY in package:
        text = package.read(_LIST_ENTRY, MAX_WIPE_LIST)
    else:
        text = device.files.read_if_present(_LIST_ON_DEVICE, MAX_WIPE_LIST) or b""
    lines = (line.strip() for line in decode_lines(text))
    if not (locations := [line for line in lines if line and not line.startswith("#")]):
        raise PackageError(
            f"Empty wipe ab partition list: give the package a {_LIST_ENTRY} with a partition on "
            f"each line, or recovery an {_LIST_ON_DEVICE}"
        )
    return locations


def erase_partitions(session: Session, locations: list[str], package_path: str = "") -> Outcome:
    device = session.device
    problems, names = [], []
    for location in locations:
        try:
            names.append(device.find_partition(location))
        except DeviceError as error:
            problems.append(str(error))
    # Logical partitions are found through super. The package and the request must outlive a power
    # cut until the rest is erased.
    volume = device.fstab.holding(package_path)
    last = [
        SUPER,
        volume and device.partition_at(volume.device),
        device.find_partition(device.misc),
    ]
    names.sort(key=lambda name: last.index(name) if name in last else -1)
    session.begin(Phase.WIPING, "the device")
    # Erasing matters more here than a system that boots, so a failure stops nothing.
    if SUPER not in names and not (settled := settle_snapshots(session)).success:
        session.print(f"An update's snapshots are lost: {settled.detail}")
    if problems := problems + erase_each(session, "erasing", names, _erase):
        note = "note: the other partitions are erased, and a phone would report success"
        return Outcome(False, _FAILED, "\n".join([*problems, note]))
    return Outcome(True, "Wipe complete")


def _stored_package(device: Device, size: int) -> BytesSource:
    if not 0 < size <= MAX_WIPE_PACKAGE:
        raise PackageError(f"--wipe_ab needs a --wipe_package_size of 1 to {MAX_WIPE_PACKAGE}")
    with device.open_partition(device.misc) as misc:
        package = misc.read(_OFFSET_IN_MISC, size)
    if not any(package):
        raise PackageError(f"misc holds none at byte {_OFFSET_IN_MISC}, so nothing was erased")
    return BytesSource(package)


def _erase(device: Device, name: str) -> None:
    device.unmount_partitions({name})
    with device.open_base(name, writable=True) as partition:
        partition.erase_securely()
        partition.sync()
