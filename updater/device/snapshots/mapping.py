"""Opens the parts of a snapshot, and a partition through them.

A COW starts in super, as the partition NAME-cow, and goes on in a file in /data. Either may be
absent.
"""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from updater.base import host_io
from updater.base.block_device import BlockDevice, Buffer, ExtentDevice, ReadOnlyDevice
from updater.device.files import FileWriter, is_io_error
from updater.device.snapshots.folders import COW_FOLDER, RECORDS_FOLDER
from updater.device.snapshots.records import (
    OLD_TABLE,
    Host,
    NoRecordsError,
    Records,
    State,
    open_records,
)
from updater.device.snapshots.snapshot_pb2 import SnapshotRecord
from updater.device.snapshots.tables import COW_SUFFIX
from updater.errors import DeviceError, UpdaterError, describe
from updater.images.cow.format import CowError
from updater.images.super.codec import decode_image
from updater.images.super.metadata import SUPER, Attribute, Metadata, MetadataError
from updater.images.super.slots import read_slot

Extents = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Snapshot:
    record: SnapshotRecord
    cow: Extents
    source: Extents
    base: Extents
    may_be_unfinished: bool

    @property
    def name(self) -> str:
        return self.record.name


@dataclass(frozen=True)
class Parts:
    store: BlockDevice
    source: BlockDevice
    base: BlockDevice


def cow_path(name: str) -> str:
    return f"{COW_FOLDER}/{name}{COW_SUFFIX}-img.img"


def find_snapshot(host: Host, name: str) -> Snapshot | None:
    """Returns None if the partition's base is all there is to it."""
    try:
        with open_records(host) as records:
            return recorded_snapshot(host, records, name)
    except NoRecordsError:
        return None


def recorded_snapshot(host: Host, records: Records, name: str) -> Snapshot | None:
    record, update = records.snapshot(name), records.update()
    if record is None and update and name in update.snapshots:
        raise DeviceError(f"{name} has a snapshot, and its record in {RECORDS_FOLDER} is lost")
    if record is None or record.state == record.MERGE_COMPLETED:
        return None
    stem, _, slot = name.rpartition("_")
    with host.open_base(SUPER) as super_partition:
        table = read_slot(super_partition, slot)
    if name not in table.partitions or Attribute.UPDATED not in table.partitions[name].attributes:
        return None
    if not record.using_snapuserd:
        raise DeviceError(f"{name} has a snapshot in the kernel's format, which cannot be read")
    source_suffix = "_a" if slot == "b" else "_b"
    try:
        old = decode_image(records.read(OLD_TABLE) or b"", source_suffix)
    except MetadataError as error:
        raise DeviceError(f"{RECORDS_FOLDER}/{OLD_TABLE} is damaged: {error}") from None
    cow, source = _extents(table, name + COW_SUFFIX), _extents(old, stem + source_suffix)
    may_be_unfinished = bool(update and update.state == State.INITIATED)
    return Snapshot(record, cow, source, _extents(table, name), may_be_unfinished)


@contextmanager
def open_parts(host: Host, snapshot: Snapshot, *, writable: bool = False) -> Iterator[Parts]:
    name = snapshot.name
    with ExitStack() as stack:
        whole = stack.enter_context(host.open_base(SUPER, writable=writable))
        store: BlockDevice = ExtentDevice(name + COW_SUFFIX, whole, snapshot.cow)
        if size := snapshot.record.cow_file_size:
            store = _CowWithFile(store, size, *_open_file(host, name, size, writable, stack))
        source, base = (ExtentDevice(name, whole, at) for at in (snapshot.source, snapshot.base))
        yield Parts(store, source, base)


class MappedSnapshot(ReadOnlyDevice):
    def __init__(self, host: Host, snapshot: Snapshot) -> None:
        from updater.images.cow.reader import read_cow
        from updater.images.cow.view import SnapshotView

        with ExitStack() as stack:
            parts = stack.enter_context(open_parts(host, snapshot))
            super().__init__(snapshot.name, parts.base.size)
            try:
                self.cow = read_cow(parts.store, parts.store.name)
            except CowError as error:
                if snapshot.may_be_unfinished:
                    error.args = (f"{error}. Or its update has not finished writing it",)
                raise
            self._view = SnapshotView(self.name, self.size, self.cow, parts.source, parts.base)
            self._opened = stack.pop_all()

    def close(self) -> None:
        self._opened.close()

    def _read(self, offset: int, length: int) -> bytes:
        return self._view.read(offset, length)

    def _check_write(self, verb: str, offset: int, length: int) -> None:
        raise DeviceError(
            f"cannot {verb} {self.name}: it is a snapshot. Merge the update first, or take it "
            "back (`update_engine_client --merge` or `--reset_status`)"
        )


class _CowWithFile(BlockDevice):
    """Its parts stay the caller's to close."""

    def __init__(
        self, start: BlockDevice, file_size: int, descriptor: int, writer: FileWriter | None
    ) -> None:
        super().__init__(start.name, start.size + file_size, start.writable)
        self._start, self._descriptor, self._writer = start, descriptor, writer

    def sync(self) -> None:
        if self._start.size:
            self._start.sync()
        if self._writer:
            self._writer.sync()

    def close(self) -> None:
        """Nothing was opened."""

    def _read(self, offset: int, length: int) -> bytes:
        inside = min(max(self._start.size - offset, 0), length)
        head = self._start.read(offset, inside) if inside else b""
        if inside == length:
            return head
        at = offset + inside - self._start.size
        return head + host_io.read_at(self._descriptor, at, length - inside)

    def _write(self, offset: int, data: Buffer) -> None:
        assert self._writer
        inside, view = max(self._start.size - offset, 0), memoryview(data)
        if inside:
            self._start.write(offset, view[:inside])
        if rest := view[inside:]:
            self._writer.write_at(offset + inside - self._start.size, rest)


def _open_file(
    host: Host, name: str, size: int, writable: bool, stack: ExitStack
) -> tuple[int, FileWriter | None]:
    """A reader leaves /data as it was, mounted or not."""
    path = cow_path(name)
    writer = None
    try:
        if writable:
            stack.enter_context(host.mounted(path))
            if host.files.exists(path):  # first, so that the reader is of the file that it changes
                writer = stack.enter_context(host.files.create(path, append=True))
        descriptor = stack.enter_context(host.open_out_of_sight(path)).fileno()
    except (OSError, UpdaterError) as error:
        if is_io_error(error) or getattr(error, "errno", None) == errno.ENOSPC:
            raise  # the storage is at fault, and the COW may be sound
        problem = f"its part in /data cannot be opened: {describe(error)}"
        raise CowError(name + COW_SUFFIX, problem) from error
    if (found := os.fstat(descriptor).st_size) < size:
        raise CowError(name + COW_SUFFIX, f"{path} has {found} bytes, and should have {size}")
    return descriptor, writer


def _extents(table: Metadata, name: str) -> Extents:
    extents = table.partitions[name].extents if name in table.partitions else ()
    return [(extent.offset, extent.length) for extent in extents]
