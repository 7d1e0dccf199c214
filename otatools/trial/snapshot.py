"""What a virtual device holds at one moment, in little memory: sizes, attributes and checksums."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from updater.base.host_io import data_ranges, is_zeros, read_at, read_chunks
from updater.base.sizes import MIB
from updater.device.base import SUPER
from updater.device.files import FileInfo, FileType, is_below
from updater.device.logical import logical_partitions
from updater.device.virtual.device import SD_CARD, VirtualDevice
from updater.device.virtual.marker import read_marker
from updater.device.virtual.state import image_name
from updater.errors import UpdaterError

_RECOVERYS_OWN = "/cache/recovery"
_MOUNT_POINT = "/mnt/snapshot"


class PartitionState(NamedTuple):
    size: int
    checksum: int | None  # of its image; None if it is blank, or has the device's own file system
    volume: str | None  # which such file system


class FileState(NamedTuple):
    info: FileInfo
    checksum: int | None = None


@dataclass
class Snapshot:
    partitions: dict[str, PartitionState] = field(default_factory=dict)
    files: dict[str, FileState] = field(default_factory=dict)
    slot: str | None = None


def take_snapshot(device: VirtualDevice, earlier: Snapshot | None = None) -> Snapshot:
    """Given an earlier one, a file is read only if nothing else tells the two apart."""
    snapshot = Snapshot(dict(_partitions(device)), slot=device.slot)
    known = earlier.files if earlier else None
    for name, mount_point in _volumes(device, snapshot.partitions):
        # A partition may hold something that is no file system, or none that can be read here.
        with suppress(OSError, UpdaterError):
            device.mount(name, _MOUNT_POINT, "auto", "ro")
            try:
                snapshot.files.update(_files(device, _MOUNT_POINT, mount_point, known))
            finally:
                device.unmount(_MOUNT_POINT)
    if SD_CARD in device.mounts():
        snapshot.files.update(_files(device, SD_CARD, SD_CARD, known))
    return snapshot


def _partitions(device: VirtualDevice) -> Iterator[tuple[str, PartitionState]]:
    places = {name: (name, [(0, size)]) for name, size in device.physical_partitions().items()}
    if SUPER in places:
        with device.open_partition(SUPER) as whole:
            logical = logical_partitions(whole, device.slot)
        places |= {name: (SUPER, list(one.extents)) for name, one in logical.items()}
        if logical:
            del places[SUPER]
    del places[device.find_partition(device.misc)]  # the BCB is recovery's
    for name, (holder, extents) in places.items():
        with device.open_partition(name) as partition:
            size, volume = partition.size, read_marker(partition)
        checksum = None if volume else _checksum(device.store.path(image_name(holder)), extents)
        yield name, PartitionState(size, checksum, volume)


def _checksum(path: str, extents: Iterable[tuple[int, int]]) -> int | None:
    """Of each MiB that is not all zeros, so a blank partition costs nothing."""
    checksum, position = None, 0
    with open(path, "rb") as image:
        for start, length in extents:
            pieces = {
                piece
                for first, end in data_ranges(image.fileno(), start, start + length)
                for piece in range((first - start) // MIB * MIB, end - start, MIB)
            }
            for piece in sorted(pieces):
                data = read_at(image.fileno(), start + piece, min(MIB, length - piece))
                if not is_zeros(data):
                    place = zlib.crc32(b"%d" % (position + piece), checksum or 0)
                    checksum = zlib.crc32(data.rstrip(b"\0"), place)
            position += length
    return checksum


def _volumes(
    device: VirtualDevice, partitions: Mapping[str, PartitionState]
) -> Iterator[tuple[str, str]]:
    """The partitions of the running slot that may hold files, and where a phone mounts them."""
    points: dict[str, str] = {}
    for entry in device.fstab:
        with suppress(UpdaterError):
            name = device.find_partition(entry.source(device.slot_suffix))
            points.setdefault(name, entry.mount_point if entry.is_mountable else "")
    for name, state in partitions.items():
        point = points.get(name, "" if device.slot else f"/{name}")
        if point and (state.volume or state.checksum is not None):
            yield name, point


def _files(
    device: VirtualDevice, root: str, shown_as: str, known: Mapping[str, FileState] | None
) -> Iterator[tuple[str, FileState]]:
    for path, info in device.files.walk(root):
        shown = shown_as + path.removeprefix(root)
        if is_below(shown, _RECOVERYS_OWN):
            continue
        checksum = None
        is_comparable = known is None or (shown in known and known[shown].info.size == info.size)
        if info.type is FileType.FILE and is_comparable:
            checksum = 0
            with device.files.open(path) as stream:
                for chunk in read_chunks(stream):
                    checksum = zlib.crc32(chunk, checksum)
        yield shown, FileState(info, checksum)
