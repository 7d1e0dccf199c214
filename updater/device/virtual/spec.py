"""From what a user asks of a new device to its partitions, fstab and properties."""

import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from updater.base.sizes import GIB, KIB, MIB, TIB, format_size
from updater.device.base import BY_NAME, SUPER, VIRTUAL_AB_PROPERTY
from updater.device.fstab import Fstab, FstabEntry
from updater.device.virtual.state import PARTITION_NAME
from updater.errors import DeviceError
from updater.releases import RecoveryBuild

MAX_PARTITION_SIZE = 4 * TIB
ALWAYS_PRESENT = {"misc": MIB, "cache": 2 * GIB, "userdata": 16 * GIB, "metadata": 16 * MIB}
DEFAULT_PARTITIONS = {"boot": 64 * MIB, "recovery": 64 * MIB, "system": 4 * GIB, "vendor": GIB}
_SIZE_OF_OTHER_RAW = 128 * MIB
_SIZE_OF_OTHER_VOLUME = 2 * GIB
_MIN_MISC_SIZE = 4 * KIB
_MIN_VIRTUAL_AB_MISC_SIZE = 64 * KIB
_RAW_NAMES = ("boot", "dtb", "init_boot", "misc", "radio", "recovery", "vbmeta", "vendor_boot")


@dataclass(frozen=True)
class PartitionSpec:
    name: str
    size: int
    group: str | None = None  # makes it logical
    has_slots: bool = True  # on a device that has them


@dataclass(frozen=True)
class DeviceSpec:
    partitions: Sequence[PartitionSpec] = ()
    properties: Mapping[str, str] = field(default_factory=dict)
    trust_stores: Mapping[str, bytes] = field(default_factory=dict)  # contents by file name
    super_size: int | None = None  # None: as much as the logical partitions need
    groups: Mapping[str, int] = field(default_factory=dict)
    ab: bool = False
    fstab: Fstab | None = None
    aliases: Mapping[str, str] = field(default_factory=dict)  # device node: partition
    recovery: RecoveryBuild = field(default_factory=RecoveryBuild)
    virtual_ab: bool = False  # implies `ab`, and that the logical partitions exist once

    def __post_init__(self) -> None:
        is_marked = (
            self.ab and self.is_dynamic and self.properties.get(VIRTUAL_AB_PROPERTY) == "true"
        )
        if self.virtual_ab or is_marked:
            object.__setattr__(self, "ab", True)
            object.__setattr__(self, "virtual_ab", True)

    @property
    def is_dynamic(self) -> bool:
        is_asked = self.virtual_ab or self.super_size or self.groups
        return bool(is_asked or any(p.group for p in self.partitions))

    @property
    def slot_suffixes(self) -> tuple[str, ...]:
        return ("_a", "_b") if self.ab else ("",)

    def all_partitions(self) -> list[PartitionSpec]:
        """Lists the partitions asked for, the fstab's and the defaults, with no slot suffix."""
        _check_partitions(self.partitions)
        found = {partition.name: partition for partition in self.partitions}
        for name, size in ({} if self.partitions else DEFAULT_PARTITIONS).items():
            is_logical = self.virtual_ab and not name.startswith(_RAW_NAMES)
            found[name] = PartitionSpec(
                name, size, next(iter(self.groups), "main") if is_logical else None
            )
        for name, size in ALWAYS_PRESENT.items():
            found.setdefault(name, PartitionSpec(name, size))
        entries = self._given_entries()
        slotted = {name for name, entry in entries if entry.has_slots}
        for name, entry in entries:
            other = _SIZE_OF_OTHER_RAW if entry.is_raw else _SIZE_OF_OTHER_VOLUME
            size = DEFAULT_PARTITIONS.get(name, other)
            has_slots = name in slotted or name in DEFAULT_PARTITIONS or not slotted
            found.setdefault(name, PartitionSpec(name, size, has_slots=has_slots))
        least = _MIN_VIRTUAL_AB_MISC_SIZE if self.virtual_ab else _MIN_MISC_SIZE
        if found["misc"].size < least:
            held = "the state of Virtual A/B" if self.virtual_ab else "the BCB"
            raise DeviceError(f"misc needs at least {format_size(least)} to hold {held}")
        return [
            replace(one, has_slots=self.ab and one.has_slots and name not in ALWAYS_PRESENT)
            for name, one in found.items()
        ]

    def all_aliases(self) -> dict[str, str]:
        aliases = dict(self.aliases)
        slotted = {partition.name for partition in self.all_partitions() if partition.has_slots}
        for name, entry in self._given_entries():
            if name not in slotted:
                aliases.setdefault(entry.device, name)
            elif entry.has_slots:
                aliases |= {entry.device + suffix: name + suffix for suffix in self.slot_suffixes}
        return {node: name for node, name in aliases.items() if node not in (name, BY_NAME + name)}

    def full_fstab(self) -> Fstab:
        """Returns the given entries, and one for each partition that they leave out."""
        partitions = {partition.name: partition for partition in self.all_partitions()}
        given = self._given_entries()
        entries = [
            replace(entry, device=BY_NAME + name, flags=(*entry.flags, "slotselect"))
            if partitions[name].has_slots and not entry.has_slots
            else entry
            for name, entry in given
        ]
        named, taken = dict(given), {entry.mount_point for entry in entries}
        others = (_default_entry(one) for name, one in partitions.items() if name not in named)
        return Fstab([*entries, *(entry for entry in others if entry.mount_point not in taken)])

    def all_properties(self) -> dict[str, str]:
        given = self.properties
        name = given.get("ro.product.device") or given.get("ro.build.product") or "virtual"
        defaults = {
            "ro.product.device": name,
            "ro.build.product": name,
            "ro.build.fingerprint": f"virtual/{name}/{name}:14/BLANK/0:user/test-keys",
            "ro.build.date.utc": "0",
            "ro.debuggable": "0",
        }
        if self.ab:
            defaults["ro.build.ab_update"] = "true"
        if self.is_dynamic:
            defaults["ro.boot.dynamic_partitions"] = "true"
        if self.virtual_ab:
            defaults[VIRTUAL_AB_PROPERTY] = "true"
        return {**defaults, **given}

    def _given_entries(self) -> list[tuple[str, FstabEntry]]:
        """Lists the fstab's entries for partitions, each with the partition's name."""
        entries = list(filter(_is_on_flash, self.fstab or ()))
        # TWRP lists a node twice: as a file system, and as a raw image such as /system_image.
        names: dict[str, str] = {}
        for entry in sorted(entries, key=lambda entry: entry.is_raw):
            names.setdefault(entry.device, _partition_name(entry))
        given = [(names[entry.device], entry) for entry in entries]
        return [(name, entry) for name, entry in given if not (name == SUPER and self.is_dynamic)]


def _is_on_flash(entry: FstabEntry) -> bool:
    """Tells a partition from swap, tmpfs and a pattern for removable media."""
    is_node = entry.device.startswith(("/dev/", "/emmc@")) or "/" not in entry.device
    is_virtual = entry.fs_type in ("swap", "tmpfs", "ramdisk", "none", "datamedia")
    is_named = entry.mount_point.startswith("/") and "*" not in entry.device
    return is_node and is_named and not is_virtual


def _default_entry(partition: PartitionSpec) -> FstabEntry:
    name = partition.name
    flags = ["logical"] * bool(partition.group) + ["slotselect"] * partition.has_slots
    fs_type = "emmc" if name.startswith(_RAW_NAMES) else "ext4"
    mount_point = "/data" if name == "userdata" else f"/{name}"
    return FstabEntry(BY_NAME + name, mount_point, fs_type, flags=tuple(flags))


def _partition_name(entry: FstabEntry) -> str:
    folder, name = posixpath.split(entry.device)
    if folder and not folder.endswith(("/by-name", "/mapper")):
        name = posixpath.basename(entry.mount_point)
        name = {"data": "userdata", "system_root": "system"}.get(name, name)
    name = name.rpartition("@")[2]  # as in mtd@system
    _check_name(name)
    return name


def _check_name(name: str) -> None:
    if not PARTITION_NAME.fullmatch(name):
        raise DeviceError(
            f"{name!r} cannot name a partition: use up to 36 letters, digits, '_', '.' and '-'"
        )


def _check_partitions(partitions: Sequence[PartitionSpec]) -> None:
    seen = set()
    for partition in partitions:
        name, size = partition.name, partition.size
        _check_name(name)
        if name in seen:
            raise DeviceError(f"partition {name} is given twice")
        if name == SUPER:
            raise DeviceError("give the size of the super partition with --super")
        if partition.group and name in ALWAYS_PRESENT:
            raise DeviceError(f"{name} cannot be a logical partition")
        if size > MAX_PARTITION_SIZE or not (size or partition.group):
            limit = format_size(MAX_PARTITION_SIZE)
            raise DeviceError(f"partition {name} has {size} bytes; give it from 1 byte to {limit}")
        if partition.group and size % (4 * KIB):
            raise DeviceError(f"logical partition {name} has {size} bytes, no multiple of 4096")
        seen.add(name)
