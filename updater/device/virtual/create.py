"""Making the folder of a new virtual device."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edify.text import to_bytes
from updater.device.base import SUPER
from updater.device.virtual.partition import HostPartition
from updater.device.virtual.spec import DeviceSpec, PartitionSpec
from updater.device.virtual.state import (
    FSTAB_FILE,
    KEYS_FOLDER,
    RECOVERY_FILE,
    STATE_FILE,
    DeviceState,
    encode_recovery,
    image_name,
)
from updater.device.virtual.store import Store
from updater.errors import DeviceError
from updater.images.super.create import create_super, size_needed

_METADATA_SLOTS = 2


def create_device(folder: Path, spec: DeviceSpec) -> None:
    with new_folder(folder):
        _fill(folder, spec)


@contextmanager
def new_folder(folder: Path) -> Iterator[None]:
    """The folder must be new or empty, and is left that way after a failure."""
    existed = folder.exists()
    if existed and (not folder.is_dir() or any(folder.iterdir())):
        what = "a virtual device" if (folder / STATE_FILE).exists() else "something else"
        raise DeviceError(f"{folder} already holds {what}; remove it or choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        for entry in folder.iterdir():
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        if not existed:
            folder.rmdir()
        raise


def _fill(folder: Path, spec: DeviceSpec) -> None:
    partitions = spec.all_partitions()
    logical = [partition for partition in partitions if partition.group]
    sizes = {
        partition.name + suffix: partition.size
        for partition in partitions
        for suffix in (spec.slot_suffixes if partition.has_slots else [""])
        if not partition.group
    }
    if spec.is_dynamic:
        sizes[SUPER] = spec.super_size or _room_for(spec, logical)

    (folder / "partitions").mkdir()
    for name, size in sizes.items():
        with (folder / image_name(name)).open("xb") as image:
            image.truncate(size)
    (folder / KEYS_FOLDER).mkdir()
    for index, (name, contents) in enumerate(spec.trust_stores.items(), 1):
        (folder / KEYS_FOLDER / f"{index}-{Path(name).name}").write_bytes(contents)
    (folder / FSTAB_FILE).write_bytes(to_bytes(str(spec.full_fstab())))
    if spec.recovery.android or spec.recovery.kind:
        (folder / RECOVERY_FILE).write_bytes(encode_recovery(spec.recovery))

    store = Store(folder, durable=False)
    if spec.is_dynamic:
        with HostPartition(store, SUPER, sizes[SUPER], writable=True) as super_partition:
            _lay_out(super_partition, spec, logical)
    slot = "a" if spec.ab else None
    state = DeviceState(
        sizes, spec.all_aliases(), spec.all_properties(), slot, virtual_ab=spec.virtual_ab
    )
    store.replace(STATE_FILE, state.encode())


def _room_for(spec: DeviceSpec, logical: list[PartitionSpec]) -> int:
    """Returns room for every group to fill up, and for every partition to double."""
    sizes = [*spec.groups.values(), *(2 * partition.size for partition in logical)]
    if spec.virtual_ab:  # as on a phone, room for one slot
        unlimited = [2 * p.size for p in logical if not spec.groups.get(p.group or "")]
        return size_needed([*spec.groups.values(), *unlimited], _METADATA_SLOTS)
    return size_needed(sizes * len(spec.slot_suffixes), _METADATA_SLOTS)


def _lay_out(device: HostPartition, spec: DeviceSpec, logical: list[PartitionSpec]) -> None:
    def in_slot(group: str, suffix: str) -> str:
        return group if group == "default" else group + suffix

    limits = {partition.group or "": 0 for partition in logical} | dict(spec.groups)
    limits.pop("default", None)
    # As on a phone, the second slot's partitions may be empty until an update makes them.
    both_fit = size_needed([p.size for p in logical] * 2, _METADATA_SLOTS) <= device.size
    both_fit &= not spec.virtual_ab
    groups = {
        in_slot(g, suffix): size for suffix in spec.slot_suffixes for g, size in limits.items()
    }
    partitions = [
        (
            p.name + suffix,
            p.size if both_fit or suffix != "_b" else 0,
            in_slot(p.group or "", suffix),
        )
        for suffix in spec.slot_suffixes
        for p in logical
    ]
    create_super(device, groups, partitions, _METADATA_SLOTS)
