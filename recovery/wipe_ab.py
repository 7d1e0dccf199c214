"""`--wipe_ab`: erasing the partitions that a signed wipe package lists, to retire a device.

The main system leaves the package in misc. Its metadata says ota-type=BRICK.
"""

from contextlib import suppress

from keys.errors import KeysError
from recovery.events import Phase, Progress
from recovery.outcome import Outcome
from recovery.package_checks import check_wipe_metadata
from recovery.session import Session
from updater.base.activity import under_way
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
        return wipe_as_listed(session, Archive(source, "the wipe package"))
    except (UpdaterError, KeysError, OSError) as error:
        return Outcome(False, _FAILED, f"Failed to verify wipe package: {describe(error)}")


def wipe_as_listed(session: Session, package: Archive) -> Outcome:
    """The package must have been verified. Goes on past a partition that fails."""
    device = session.device
    check_wipe_metadata(read_metadata(package), device.properties())
    problems, names = [], []
    for location in _listed(device, package):
        try:
            names.append(device.find_partition(location))
        except DeviceError as error:
            problems.append(str(error))
    # With misc goes the request, which must outlive a power cut until the rest is erased.
    names.sort(key=device.find_partition(device.misc).__eq__)
    session.begin(Phase.WIPING, "the device")
    if device.has_virtual_ab and SUPER not in names:
        from recovery.snapshots import settle_before_wipe

        # Erasing matters more here than a system that boots, so a failure stops nothing.
        if not (settled := settle_before_wipe(session)).success:
            session.print(f"An update's snapshots are lost: {settled.detail}")
    for index, name in enumerate(names):
        session.print(f"Erasing {name}...")
        session.emit(Progress(index / len(names)))
        try:
            _erase(device, name)
        except (UpdaterError, OSError) as error:
            problems.append(f"{name}: {describe(error)}")
    if problems:
        note = "note: the other partitions are erased, and a phone would report success"
        return Outcome(False, _FAILED, "\n".join([*problems, note]))
    session.emit(Progress(1.0))
    return Outcome(True, "Wipe complete")


def _stored_package(device: Device, size: int) -> BytesSource:
    if not 0 < size <= MAX_WIPE_PACKAGE:
        raise PackageError(f"--wipe_ab needs a --wipe_package_size of 1 to {MAX_WIPE_PACKAGE}")
    with device.open_partition(device.misc) as misc:
        package = misc.read(_OFFSET_IN_MISC, size)
    if not any(package):
        raise PackageError(f"misc holds none at byte {_OFFSET_IN_MISC}, so nothing was erased")
    return BytesSource(package)


def _listed(device: Device, package: Archive) -> list[str]:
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


def _erase(device: Device, name: str) -> None:
    with under_way(lambda: f"recovery: erase {name}"):
        for mount_point, source in sorted(device.mounts().items(), reverse=True):
            with suppress(DeviceError):  # it is no partition
                if device.find_partition(source) == name:
                    device.unmount(mount_point)
        with device.open_base(name, writable=True) as partition:
            partition.erase_securely()
            partition.sync()
