"""recovery.fstab, in both its formats.

Until Android 4.2:  mount_point  type  device  [device2]  [options]
Since:              device  mount_point  type  mount_options  fs_mgr_flags
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from updater.base.textfile import decode_lines
from updater.device.files import is_below
from updater.errors import DeviceError

MACHINE_FSTAB = "/etc/recovery.fstab"
SYSTEM = "/system"
# Where recoveries mount a system partition that holds Android's root, and so a folder system/.
TWRP_SYSTEM, LINEAGE_SYSTEM = "/system_root", "/mnt/system"
SYSTEM_MOUNT_POINTS = (SYSTEM, TWRP_SYSTEM, LINEAGE_SYSTEM)

RAW_TYPES = frozenset({"emmc", "mtd", "bml", "raw"})
_FILE_SYSTEM_TYPES = frozenset(
    "ext2 ext3 ext4 f2fs erofs squashfs vfat exfat ntfs yaffs2 ubifs rfs auto datamedia".split()  # noqa: SIM905
)

# Of the older format. TWRP writes them as flags=display="Micro SD";slotselect;length=-16384.
_FLAG = re.compile(r'(?:flags=)?(?:[^\s,;"]*"[^"]*"|([^\s,;]+))')


@dataclass(frozen=True)
class FstabEntry:
    device: str
    mount_point: str
    fs_type: str
    options: str = ""
    flags: tuple[str, ...] = ()

    @property
    def is_raw(self) -> bool:
        return self.fs_type in RAW_TYPES

    @property
    def has_slots(self) -> bool:
        return "slotselect" in self.flags

    @property
    def is_mountable(self) -> bool:
        return not self.is_raw and self.fs_type != "swap" and self.mount_point.startswith("/")

    @property
    def length(self) -> int:
        """Returns the size to format with: 0 for all, negative to leave that much at the end."""
        for flag in self.flags:
            name, _, value = flag.partition("=")
            if name == "length" and value.removeprefix("-").isdecimal() and len(value) < 20:
                return int(value)
        return 0

    def source(self, slot_suffix: str) -> str:
        return self.device + slot_suffix if self.has_slots else self.device

    def __str__(self) -> str:
        flags = ",".join(self.flags) or "defaults"
        options = self.options or "defaults"
        return f"{self.device} {self.mount_point} {self.fs_type} {options} {flags}"


class Fstab:
    def __init__(self, entries: Iterable[FstabEntry]) -> None:
        self._entries = tuple(entries)

    def __iter__(self) -> Iterator[FstabEntry]:
        return iter(self._entries)

    def __str__(self) -> str:
        return "".join(f"{entry}\n" for entry in self)

    def at(self, mount_point: str) -> FstabEntry | None:
        return next((entry for entry in self if entry.mount_point == mount_point), None)

    @property
    def system(self) -> FstabEntry | None:
        return next(filter(None, map(self.at, SYSTEM_MOUNT_POINTS)), None)

    def locate(self, path: str) -> str:
        """Returns recovery's path for one of Android's, which differ with system-as-root."""
        entry = self.system
        is_moved = entry and entry.mount_point != SYSTEM and is_below(path, SYSTEM)
        return entry.mount_point + path if entry and is_moved else path

    def holding(self, path: str) -> FstabEntry | None:
        """Returns the file system that a normalised path lies on."""
        found = [e for e in self if e.is_mountable and is_below(path, e.mount_point)]
        return max(found, key=lambda entry: len(entry.mount_point), default=None)


def parse_fstab(data: bytes, name: str = "recovery.fstab") -> Fstab:
    entries = []
    for number, line in enumerate(decode_lines(data), 1):
        fields = _without_comment(line.split())
        if not fields:
            continue
        entry = _parse_entry(fields)
        if entry is None:
            raise DeviceError(
                f"{name}:{number}: {line.strip()[:200]!r} is no fstab entry; write "
                "'DEVICE MOUNT_POINT TYPE OPTIONS FLAGS', or the older 'MOUNT_POINT TYPE DEVICE'"
            )
        entries.append(entry)
    return Fstab(entries)


def _without_comment(fields: list[str]) -> list[str]:
    comments = (index for index, field in enumerate(fields) if field.startswith("#"))
    return fields[: next(comments, len(fields))]


def _parse_entry(fields: list[str]) -> FstabEntry | None:
    if len(fields) < 3 or any(min(field) < " " for field in fields):
        return None
    first, second, third, *rest = fields
    known_types = RAW_TYPES | _FILE_SYSTEM_TYPES
    if first.startswith("/") and second in known_types and third not in known_types:
        options = " ".join(field for field in rest if field[0] != "/")
        flags = [flag for flag in _FLAG.findall(options) if flag]  # a quoted one is for its screen
        return FstabEntry(third, _mount_point(first), second, flags=tuple(flags))
    if second.startswith("/") or second in ("auto", "none"):
        options, flag_list = (*rest, "defaults", "defaults")[:2]
        flags = [flag for flag in flag_list.split(",") if flag != "defaults"]
        options = "" if options == "defaults" else options
        return FstabEntry(first, _mount_point(second), third, options, tuple(flags))
    return None


def _mount_point(field: str) -> str:
    # The root is recovery's ramdisk, so a system-as-root entry goes where /system would.
    return field.rstrip("/") or SYSTEM
