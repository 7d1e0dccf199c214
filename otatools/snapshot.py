"""Records what a virtual device holds at one moment, as attributes and digests."""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from otatools.block_digests import Blocks, Extents, all_chunks, chunks_with_data, hash_blocks
from recovery.arguments import COMMAND_FILE
from recovery.logs import LOG_FOLDER
from updater.base import host_io
from updater.base.block_device import BlockDevice, ExtentDevice
from updater.base.sizes import SECTOR_SIZE
from updater.block.cache_room import SAVED_COPY
from updater.device.base import SUPER
from updater.device.bcb import BCB_SIZE, read_bcb
from updater.device.file_image import open_blocks
from updater.device.files import FileInfo, FileType, is_below
from updater.device.logical import group_sizes, logical_partitions
from updater.device.slots import read_boot_control
from updater.device.snapshots.folders import COW_FOLDER, RECORDS_FOLDER
from updater.device.snapshots.tables import COW_GROUP
from updater.device.virtual.device import SD_CARD, VirtualDevice
from updater.device.virtual.marker import MARKER_BYTES, is_blank, read_marker
from updater.device.virtual.power.copies import is_untouched
from updater.device.virtual.state import image_name
from updater.engine.prefs import PREFS_FOLDER
from updater.errors import UpdaterError, describe
from updater.images.super.metadata import SLOTS

SNAPSHOTS_STATE = "the state of the snapshots"  # a setting of a Virtual A/B device only

_BOOT_STATE = slice(0, BCB_SIZE + SECTOR_SIZE)  # of misc; compared by what it means
_MOUNT_POINT = "/mnt/snapshot"
_BOOKKEEPING = LOG_FOLDER, SAVED_COPY, f"{SAVED_COPY}.partial", PREFS_FOLDER, RECORDS_FOLDER

Files = dict[str, tuple[FileInfo, str]]  # by path, with the SHA-1 of a file's bytes


@dataclass(frozen=True)
class Snapshot:
    """Holds a device's state. The dicts after `settings` are by partition."""

    slot: str | None
    next_slot: str | None  # the one that the bootloader would start
    settings: dict[str, object]  # the BCB, the properties and super's table, by a name for people
    mount_points: dict[str, str]  # in the running slot
    sizes: dict[str, int] = field(default_factory=dict)
    volumes: dict[str, str] = field(default_factory=dict)  # the device's own file systems
    blocks: dict[str, Blocks] = field(default_factory=dict)
    files: dict[str, Files] = field(default_factory=dict)

    def can_boot(self, slot: str) -> bool:
        return bool(self.settings.get(f"whether slot {slot} can boot"))


@dataclass
class Snapshotter:
    """Takes snapshots of copies of one device, and never reads twice what no run has touched."""

    # Partitions whose file system image was mounted and changed. Only their files count.
    edited: Collection[str] = ()
    reads_images: bool = False  # lists the files of every other image with a mount point too
    reads_image_files: bool = False  # a file that is an ext4 image counts by its files too
    ignores: Callable[[str], bool] | None = None  # by default, recovery's and the engine's files
    earlier: Snapshot | None = None  # what plainly differs from this one is not hashed
    _blocks: dict[tuple[str, Extents], Blocks] = field(default_factory=dict)
    _digests: dict[str, str] = field(default_factory=dict)

    def take(self, folder: Path, *, only_bootable: bool = False) -> Snapshot:
        with VirtualDevice.open(folder, durable=False) as device:
            return self.take_of(device, only_bootable=only_bootable)

    def take_of(self, device: VirtualDevice, *, only_bootable: bool = False) -> Snapshot:
        next_slot = read_boot_control(device).active if device.slot else None
        snapshot = Snapshot(device.slot, next_slot, _settings(device), _mount_points(device))
        misc = device.find_partition(device.misc)
        suffixes = tuple(f"_{slot}" for slot in SLOTS if snapshot.can_boot(slot))
        for name, image, extents in _layout(device):
            if only_bootable and not name.endswith(suffixes):
                continue
            try:
                with device.open_partition(name) as partition:
                    snapshot.sizes[name], volume = partition.size, read_marker(partition)
                    is_image = not (volume or is_blank(partition))
                    is_edited = is_image and name in self.edited
                    ignored = _BOOT_STATE if name == misc else MARKER_BYTES if volume else slice(0)
                    if device.has_virtual_ab and _is_snapshot(partition):  # it lies in no one place
                        chunks, earlier = all_chunks(partition), self._earlier_blocks(name)
                        snapshot.blocks[name] = hash_blocks(partition, chunks, slice(0), earlier)
                    elif not is_edited:
                        place = device.folder / image, extents
                        snapshot.blocks[name] = self._blocks_of(name, partition, *place, ignored)
            except UpdaterError as error:
                snapshot.files[name] = _unreadable(name, error)
                continue
            point, snapshot.files[name] = snapshot.mount_points.get(name), {}
            if volume:
                snapshot.volumes[name] = volume
            if volume or is_edited or (is_image and self.reads_images and point):
                snapshot.files[name] = self._files_in(device, name, point or f"{name}:")
        if device.fstab.at(SD_CARD) is None:
            snapshot.mount_points[SD_CARD] = SD_CARD
            snapshot.files[SD_CARD] = self._files_below(device, SD_CARD, SD_CARD)
        return snapshot

    @cached_property
    def _earlier_sizes(self) -> dict[str, int]:
        listed = self.earlier.files.values() if self.earlier else ()
        return {path: info.size for files in listed for path, (info, _) in files.items()}

    def _earlier_blocks(self, name: str) -> Blocks | None:
        return self.earlier.blocks.get(name, {}) if self.earlier else None

    def _blocks_of(
        self, name: str, partition: BlockDevice, image: Path, extents: Extents, ignored: slice
    ) -> Blocks:
        known = self._blocks if is_untouched(image.stat()) and not self.earlier else {}
        if (key := (image.name, extents)) not in known:
            chunks = chunks_with_data(image, extents)
            known[key] = hash_blocks(partition, chunks, ignored, self._earlier_blocks(name))
        return known[key]

    def _files_in(self, device: VirtualDevice, partition: str, shown_at: str) -> Files:
        try:
            device.mount(partition, _MOUNT_POINT, "auto", "ro")
            try:
                return self._files_below(device, _MOUNT_POINT, shown_at)
            finally:
                device.unmount(_MOUNT_POINT)
        except (UpdaterError, OSError) as error:
            return _unreadable(shown_at, error)

    def _files_below(self, device: VirtualDevice, root: str, shown_at: str) -> Files:
        found: Files = {}
        is_ignored = self.ignores or _is_bookkeeping
        for path, info in [(root, device.files.info(root)), *device.files.walk(root)]:
            shown = shown_at.rstrip("/") + path.removeprefix(root) or "/"
            if not is_ignored(shown) and (path != root or _has_attributes(info)):
                may_match = not self.earlier or self._earlier_sizes.get(shown) == info.size
                is_hashed = may_match and info.type is FileType.FILE
                inside = is_hashed and self.reads_image_files and self._in_file(device, path, shown)
                found[shown] = info, self._digest(device, path) if is_hashed and not inside else ""
                found |= inside or {}
        return found

    def _in_file(self, device: VirtualDevice, path: str, shown_at: str) -> Files:
        """Finds nothing in a file that is not a whole ext4 image."""
        name = f"image:{len(device.mounts())}"  # one may lie in another
        with suppress(UpdaterError, OSError):
            whole = open_blocks(device, path)
            image = ExtentDevice(name, whole, [(0, whole.size)])
            device.mount_table.mount_image(image, f"/mnt/{name}", "ext4", read_only=True)
            try:
                return self._files_below(device, f"/mnt/{name}", f"{shown_at}:")
            finally:
                device.unmount(f"/mnt/{name}")
        return {}

    def _digest(self, device: VirtualDevice, path: str) -> str:
        with device.files.open(path) as file:
            name = file.name.removeprefix(str(device.folder))
            known = self._digests if is_untouched(os.fstat(file.fileno())) else {}
            if name not in known:
                digest = hashlib.sha1()
                for chunk in host_io.read_chunks(file):
                    digest.update(chunk)
                known[name] = digest.hexdigest()
            return known[name]


def _unreadable(what: str, error: Exception) -> Files:
    problem = f"the unreadable {what} ({describe(error)})"
    return {problem: (FileInfo(FileType.OTHER, 0, 0, 0, 0), "")}


def _is_snapshot(partition: BlockDevice) -> bool:
    from updater.device.snapshots.mapping import MappedSnapshot  # loads protobuf, which is slow

    return isinstance(partition, MappedSnapshot)


def _is_bookkeeping(path: str) -> bool:
    inside = any(is_below(path, place) for place in _BOOKKEEPING)
    leads_there = is_below(PREFS_FOLDER, path) or is_below(COW_FOLDER, path)
    return (inside and path != COMMAND_FILE) or leads_there


def _has_attributes(root: FileInfo) -> bool:
    """A root without any is that of a blank partition too."""
    return root != FileInfo(FileType.DIRECTORY, 0, 0, 0, 0o755)


def _settings(device: VirtualDevice) -> dict[str, object]:
    bcb = read_bcb(device)
    settings: dict[str, object] = {
        "the BCB's command": bcb.command,
        "the BCB's arguments": " ".join(bcb.arguments),
        "the BCB's stage": bcb.stage,
        **{f"property {key}": value for key, value in device.properties().items()},
    }
    for partition in device.partitions().values():
        settings[f"the size of {partition.name}"] = partition.size
        settings[f"the group of {partition.name}"] = partition.group
    if SUPER in device.physical_partitions():
        with device.open_partition(SUPER) as super_partition:
            groups = group_sizes(super_partition, device.slot)
        settings |= {f"the size of group {name}": size for name, size in groups.items()}
    if device.slot:
        control = read_boot_control(device)
        settings |= {f"whether slot {slot} can boot": control[slot].bootable for slot in SLOTS}
    if device.has_virtual_ab:
        from updater.engine.virtual_ab.lifecycle import snapshot_status

        settings[SNAPSHOTS_STATE] = snapshot_status(device)["state"]
    return settings


def _layout(device: VirtualDevice) -> Iterator[tuple[str, str, Extents]]:
    """Yields each partition with its file and its place there. Super counts by what it holds."""
    for name, size in device.physical_partitions().items():
        logical = {}
        if name == SUPER:
            with device.open_partition(SUPER) as super_partition:
                logical = dict(logical_partitions(super_partition, device.slot))
        for partition in logical.values():
            if not (device.has_virtual_ab and partition.group == COW_GROUP):
                yield partition.name, image_name(SUPER), partition.extents
        if not logical:
            yield name, image_name(name), ((0, size),)


def _mount_points(device: VirtualDevice) -> dict[str, str]:
    """With no slots, a partition that the fstab leaves out counts as mounted at its name."""
    points = {} if device.slot else {name: f"/{name}" for name in device.partitions()}
    for entry in reversed(list(device.fstab)):
        with suppress(UpdaterError):
            name = device.find_partition(entry.source(device.slot_suffix))
            points[name] = entry.mount_point if entry.is_mountable else ""
    return points
