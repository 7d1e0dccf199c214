"""Patches a whole file, or the image in a partition, so that a power cut cannot spoil it.

The result is made and checked in memory. A file is written beside its target and renamed over it.
Where the source must be destroyed first, as in a partition or on a full volume, it is saved to
/cache, and both checking and patching fall back on that copy if its hash is one they want.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from updater.base.sizes import MIB, format_size, round_up
from updater.block.blocks import sha1
from updater.block.cache_room import SAVED_COPY, CacheRoom, space_of
from updater.block.journal import space_taken
from updater.block.patch_names import PartitionName, Version
from updater.block.ranges import BLOCK_SIZE
from updater.device.base import Device
from updater.device.files import Attributes, FileType, parent_of
from updater.errors import DeviceError, PatchError
from updater.patch.imgdiff import apply_any

MAX_PATCHED_SIZE = 512 * MIB

_PARTIAL_COPY = f"{SAVED_COPY}.partial"
_NO_ROOM = "not enough free space on /cache"

Name = PartitionName | str


class UnexpectedContents(DeviceError):
    """Neither the file or partition, nor the saved copy, has a hash that is wanted."""


@dataclass(frozen=True)
class PatchInput:
    name: Name
    data: bytes
    sha1: str
    attributes: Attributes


def find_contents(device: Device, name: Name, hashes: Collection[str]) -> PatchInput:
    """Reads `name`, or else the saved copy. With no `hashes`, any that the name allows will do."""
    if isinstance(name, PartitionName) and not hashes:
        hashes = [version.sha1 for version in name.versions]
    found = _load(device, name, hashes)
    if found and (found.sha1 in hashes or not hashes):
        return found
    with device.mounted(SAVED_COPY):
        saved = _load_file(device, SAVED_COPY)
    if saved and saved.sha1 in hashes:
        return saved
    wanted = " or ".join(hashes)
    if isinstance(name, PartitionName):
        sizes = " or ".join(str(version.size) for version in name.versions) or "0"
        raise UnexpectedContents(
            f"partition {device.find_partition(name.location)} has unexpected contents: "
            f"its first {sizes} bytes do not have the SHA-1 {wanted}"
        )
    if not found:
        raise UnexpectedContents(f"{name} is missing, or is not a file")
    raise UnexpectedContents(
        f"{name} has unexpected contents: its SHA-1 is {found.sha1}, not {wanted}"
    )


def patch_whole(
    device: Device,
    source: Name,
    target: Name,
    wanted: Version,
    patches: Mapping[str, bytes],
    cache: CacheRoom,
) -> None:
    """`patches` are by the SHA-1 of the source that each applies to."""
    if _is_patched(device, target, wanted):
        return
    old = find_contents(device, source, patches)
    new = patched(old.data, patches[old.sha1], wanted.sha1)
    if isinstance(target, PartitionName):
        _write_partition(device, target, old, new, cache)
    else:
        _write_file(device, target, old, new, cache)


def patched(source: bytes, patch: bytes, wanted_sha1: str) -> bytes:
    result = apply_any(source, patch, MAX_PATCHED_SIZE)
    if (found := sha1(result)) != wanted_sha1:
        raise PatchError(f"the patch did not produce the expected SHA-1 {wanted_sha1}, but {found}")
    return result


def check_cache_space(device: Device, size: int, cache: CacheRoom) -> None:
    """What an interrupted run has saved counts as free, or it could never be finished."""
    with device.mounted(SAVED_COPY):
        files = device.files
        saved = space_of(files, SAVED_COPY) + space_of(files, _PARTIAL_COPY) + space_taken(files)
        cache.require(size, files.free_space("/cache") + saved, _NO_ROOM)


def _is_patched(device: Device, target: Name, wanted: Version) -> bool:
    """Tells whether the target is there, and syncs it: its writer may have been killed."""
    if isinstance(target, PartitionName):
        target = PartitionName(target.location, (wanted, *target.versions))
    found = _load(device, target, [wanted.sha1])
    if not found or found.sha1 != wanted.sha1:
        return False
    if isinstance(target, PartitionName):
        with device.open_partition(target.location, writable=True) as partition:
            partition.sync()
    else:
        device.files.sync_directory(parent_of(target))
    return True


def _load(device: Device, name: Name, hashes: Collection[str]) -> PatchInput | None:
    if isinstance(name, str):
        return _load_file(device, name)
    with device.open_partition(name.location) as partition:
        for size, expected in sorted(set(name.versions)):
            if expected in hashes and size <= min(partition.size, MAX_PATCHED_SIZE):
                data = partition.read(0, size)
                if sha1(data) == expected:
                    return PatchInput(name, data, expected, Attributes(0, 0, 0o644))
    return None


def _load_file(device: Device, path: str) -> PatchInput | None:
    if device.files.type_of(path, follow=True) is not FileType.FILE:
        return None
    info, data = (
        device.files.info(path, follow=True),
        device.files.read_bytes(path, MAX_PATCHED_SIZE),
    )
    attributes = Attributes(info.uid, info.gid, info.mode, info.capabilities or None, info.label)
    return PatchInput(path, data, sha1(data), attributes)


def _write_partition(
    device: Device, target: PartitionName, old: PatchInput, new: bytes, cache: CacheRoom
) -> None:
    with device.open_partition(target.location, writable=True) as partition:
        partition.check_room(len(new), "the patched image")
        if isinstance(old.name, PartitionName):
            uses_copy = device.find_partition(old.name.location) == partition.name
        else:
            uses_copy = old.name == SAVED_COPY
        if uses_copy:
            _save(device, old, cache)
        partition.write(0, new)
        partition.sync()
    if uses_copy:
        _drop_saved_copy(device)


def _write_file(device: Device, target: str, old: PatchInput, new: bytes, cache: CacheRoom) -> None:
    files, partial = device.files, f"{target}.patch"
    if files.exists(partial):
        files.remove(partial)
        files.sync_directory(parent_of(partial))  # or it could come back after the rename
    in_place = isinstance(old.name, str) and files.resolve(old.name) == files.resolve(target)
    uses_copy = old.name == SAVED_COPY
    lacking = round_up(len(new), BLOCK_SIZE) - files.free_space(parent_of(target))
    if lacking > space_of(files, target):
        raise DeviceError(
            f"not enough free space for {target}: it will have {len(new)} bytes, and its volume "
            f"lacks {format_size(lacking - space_of(files, target))}"
        )
    if lacking > 0:
        if uses_copy := uses_copy or in_place:
            _save(device, old, cache)
        files.remove(target)
        files.sync_directory(parent_of(target))
    _write_lasting(device, partial, target, new, old.attributes)
    if uses_copy:
        _drop_saved_copy(device)


def _save(device: Device, old: PatchInput, cache: CacheRoom) -> None:
    with device.mounted(SAVED_COPY):
        if old.name == SAVED_COPY:
            device.files.sync_directory("/cache")
            return
        for leftover in filter(device.files.exists, [_PARTIAL_COPY, SAVED_COPY]):
            device.files.remove(leftover)
        cache.require(len(old.data), device.files.free_space("/cache"), _NO_ROOM)
        _write_lasting(device, _PARTIAL_COPY, SAVED_COPY, old.data, old.attributes)


def _drop_saved_copy(device: Device) -> None:
    with device.mounted(SAVED_COPY):
        device.files.remove(SAVED_COPY)


def _write_lasting(
    device: Device, partial: str, path: str, data: bytes, attributes: Attributes
) -> None:
    with device.files.create(partial, 0o600) as writer:
        writer.write(data)
        device.files.set_attributes(partial, attributes)
        writer.sync()
    device.files.rename(partial, path)
    device.files.sync_directory(parent_of(path))
