"""Reads and writes Android's files under /metadata/ota, and its message to the bootloader."""

import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from enum import IntEnum
from typing import BinaryIO, NamedTuple, Protocol

from updater.base.block_device import BlockDevice
from updater.base.protobuf import parse
from updater.base.sizes import KIB
from updater.device.files import FileSystem, is_io_error, parent_of
from updater.device.fstab import Fstab
from updater.device.snapshots.folders import RECORDS_FOLDER
from updater.device.snapshots.snapshot_pb2 import SnapshotRecord, UpdateRecord
from updater.errors import DeviceError, PackageError, UpdaterError, describe

FORMAT_VERSION = 1
STATE = "state"
BOOT_INDICATOR = "snapshot-boot"
ROLLBACK_INDICATOR = "rollback-indicator"
FORWARD_MERGE_INDICATOR = "allow-forward-merge"
OLD_TABLE = "old-partition-metadata"
SNAPSHOTS = "snapshots"

MESSAGE_OFFSET = 32 * KIB
_MESSAGE = struct.Struct("<BIBB57x")  # version, magic, status, source slot
_MESSAGE_START = 2, 0x56740AB0


class State(IntEnum):
    NONE = 0
    INITIATED = 1
    UNVERIFIED = 2
    MERGING = 3
    MERGE_NEEDS_REBOOT = 4
    MERGE_COMPLETED = 5
    MERGE_FAILED = 6

    @property
    def merge_has_begun(self) -> bool:
        """Tells whether the old slot has begun to be overwritten."""
        return self >= State.MERGING


class MergeStatus(IntEnum):
    NONE = 0
    UNKNOWN = 1
    SNAPSHOTTED = 2
    MERGING = 3
    CANCELLED = 4


class MiscMessage(NamedTuple):
    status: MergeStatus = MergeStatus.NONE
    source_slot: int = 0


class Host(Protocol):
    """Holds the part of a Device that its snapshots need."""

    files: FileSystem
    fstab: Fstab

    @property
    def misc(self) -> str: ...

    def mounted(self, path: str) -> AbstractContextManager[None]: ...

    def open_out_of_sight(self, path: str) -> BinaryIO: ...

    def open_base(self, location: str, *, writable: bool = False) -> BlockDevice: ...


class NoRecordsError(DeviceError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"/metadata, where snapshots are recorded, cannot be mounted: {cause}")


class Records:
    """Each change is atomic and lasting."""

    def __init__(self, files: FileSystem) -> None:
        self._files = files

    def read(self, name: str) -> bytes | None:
        return self._files.read_if_present(f"{RECORDS_FOLDER}/{name}")

    def write(self, name: str, data: bytes) -> None:
        path = f"{RECORDS_FOLDER}/{name}"
        self._files.make_directories(parent_of(path), 0o700, lasting=True)
        self._files.replace(path, data, 0o600)

    def remove(self, *names: str) -> None:
        paths = [f"{RECORDS_FOLDER}/{name}" for name in names]
        if present := [path for path in paths if self._files.exists(path)]:
            for path in present:
                self._files.remove_tree(path)
            self._files.sync_directory(RECORDS_FOLDER)

    def update(self) -> UpdateRecord | None:
        """Returns None if the file is damaged."""
        try:
            record = parse(UpdateRecord, self.read(STATE) or b"", STATE)
        except PackageError:
            return None
        if record.format_version > FORMAT_VERSION:
            raise DeviceError(
                f"{RECORDS_FOLDER} has format {record.format_version}, and this release reads up "
                f"to {FORMAT_VERSION}; upgrade edify-recovery"
            )
        return record if record.state <= max(State) else None

    def snapshot(self, name: str) -> SnapshotRecord | None:
        if (data := self.read(f"{SNAPSHOTS}/{name}")) is None:
            return None
        path = f"{RECORDS_FOLDER}/{SNAPSHOTS}/{name}"
        if (record := parse(SnapshotRecord, data, path)).name != name:
            raise PackageError(f"{path} is damaged: it is not the record of {name}")
        return record

    def snapshot_names(self) -> list[str]:
        folder = f"{RECORDS_FOLDER}/{SNAPSHOTS}"
        names = self._files.names(folder) if self._files.is_directory(folder) else []
        return [name for name in names if name.endswith(("_a", "_b"))]

    def write_snapshot(self, record: SnapshotRecord) -> None:
        self.write(f"{SNAPSHOTS}/{record.name}", record.SerializeToString())


@contextmanager
def open_records(host: Host) -> Iterator[Records]:
    """Keeps /metadata mounted during the block. Raises NoRecordsError."""
    if not host.fstab.holding(RECORDS_FOLDER):
        raise NoRecordsError("the fstab lacks it")
    with ExitStack() as stack:
        try:
            stack.enter_context(host.mounted(RECORDS_FOLDER))
        except (OSError, UpdaterError) as error:
            if is_io_error(error):
                raise  # the records may be there all the same
            raise NoRecordsError(describe(error)) from error
        yield Records(host.files)


def read_message(host: Host) -> MiscMessage:
    with host.open_base(host.misc) as misc:
        version, magic, status, slot = _MESSAGE.unpack(misc.read(MESSAGE_OFFSET, _MESSAGE.size))
    is_valid = (version, magic) == _MESSAGE_START and status <= max(MergeStatus)
    return MiscMessage(MergeStatus(status), slot & 1) if is_valid else MiscMessage()


def write_message(host: Host, message: MiscMessage) -> None:
    with host.open_base(host.misc, writable=True) as misc:
        misc.write(MESSAGE_OFFSET, _MESSAGE.pack(*_MESSAGE_START, *message))
        misc.sync()
