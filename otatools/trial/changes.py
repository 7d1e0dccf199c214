"""The differences between two snapshots of a device."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from otatools.snapshot import Files, Snapshot, Snapshotter
from recovery.logs import LOG_FOLDER
from updater.device.base import SUPER
from updater.device.files import FileInfo, FileType, is_below
from updater.device.fstab import SYSTEM_MOUNT_POINTS
from updater.device.snapshots.folders import RECORDS_FOLDER
from updater.device.virtual.device import VirtualDevice

_USUAL_MOUNT_POINTS = (*SYSTEM_MOUNT_POINTS, "/vendor", "/product", "/system_ext", "/odm")
_LEAST_LEFT = 0.1


class Change(StrEnum):
    ADDED = "added"
    REMOVED = "removed"
    CHANGED = "changed"  # a file's contents, type or target
    ATTRIBUTES = "attributes"  # only its owner, mode, capabilities or label
    WRITTEN = "written"
    ERASED = "erased"  # formatted or wiped
    RESIZED = "resized"


@dataclass(frozen=True)
class FileChange:
    path: str
    change: Change
    before: FileInfo | None
    after: FileInfo | None


@dataclass(frozen=True)
class PartitionChange:
    name: str
    change: Change
    size_before: int | None
    size: int | None
    parts: tuple[str, ...] = ()  # what changed inside a boot image


def take_snapshot(device: VirtualDevice, earlier: Snapshot | None = None) -> Snapshot:
    def ignores(path: str) -> bool:
        return is_below(path, LOG_FOLDER) or is_below(path, RECORDS_FOLDER)

    snapshot = Snapshotter(reads_images=True, ignores=ignores, earlier=earlier).take_of(device)
    del snapshot.sizes[device.find_partition(device.misc)]  # the BCB is recovery's
    return snapshot


def file_changes(before: Snapshot, after: Snapshot) -> Iterator[FileChange]:
    old_files, new_files = _mounted_files(before), _mounted_files(after)
    for path in sorted(old_files.keys() | new_files.keys()):
        old, old_digest = old_files.get(path, (None, ""))
        new, new_digest = new_files.get(path, (None, ""))
        if change := _file_change(old, new, old_digest == new_digest):
            yield FileChange(path, change, old, new)


def without_lost_stock(
    before: Snapshot, after: Snapshot, stock: Mapping[str, Collection[str]]
) -> Snapshot:
    """Leaves out the stock files of each volume that was formatted, or that lost nearly all."""
    kept = dict(before.files)
    for name, volume in before.volumes.items():
        paths, now = stock.get(volume, ()), after.files.get(name, {})
        left = sum(now.get(path) == state for path, state in kept[name].items() if path in paths)
        is_emptied = left < len(paths) * _LEAST_LEFT and any(path not in now for path in paths)
        if is_emptied or volume != after.volumes.get(name):
            kept[name] = {path: state for path, state in kept[name].items() if path not in paths}
    return replace(before, files=kept)


def left_on_ramdisk(device: VirtualDevice) -> Iterator[str]:
    """Yields the files below the mount points, while nothing is mounted there."""
    points = {*_USUAL_MOUNT_POINTS, *(one.mount_point for one in device.fstab if one.is_mountable)}
    for point in sorted(points - device.mounts().keys()):
        is_outermost = not any(is_below(point, other) for other in points - {point})
        if is_outermost and device.files.type_of(point) is FileType.DIRECTORY:
            found = device.files.walk(point)
            yield from (path for path, info in found if info.type is FileType.FILE)


def _mounted_files(snapshot: Snapshot) -> Files:
    return {
        path: state
        for name, point in snapshot.mount_points.items()
        for path, state in snapshot.files.get(name, {}).items()
        if path.startswith("/") and path != point
    }


def _file_change(old: FileInfo | None, new: FileInfo | None, same_bytes: bool) -> Change | None:
    if old is None or new is None:
        return Change.ADDED if new else Change.REMOVED
    if (old.type, old.link) != (new.type, new.link) or not same_bytes:
        return Change.CHANGED
    return Change.ATTRIBUTES if replace(old, size=new.size) != new else None


def partition_changes(before: Snapshot, after: Snapshot) -> Iterator[PartitionChange]:
    for name in sorted(before.sizes.keys() | after.sizes.keys()):
        old, new = before.sizes.get(name), after.sizes.get(name)
        if old is None or new is None:
            if name != SUPER:  # in one of the two, its logical partitions stand for it
                yield PartitionChange(
                    name, Change.REMOVED if new is None else Change.ADDED, old, new
                )
        elif (change := _content_change(before, after, name)) or old != new:
            yield PartitionChange(name, change or Change.RESIZED, old, new)


def _content_change(before: Snapshot, after: Snapshot, name: str) -> Change | None:
    old, new = (one.volumes.get(name) or one.blocks.get(name) for one in (before, after))
    if old == new:
        return None
    if new and name not in after.volumes:
        return Change.WRITTEN
    return Change.ERASED if old else None
