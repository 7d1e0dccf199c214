"""A phone, as its file describes it, and the device that has its layout."""

import io
import posixpath
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path, PurePosixPath
from typing import Self

from edify.text import to_bytes
from updater.device.files import FileType
from updater.device.fstab import LINEAGE_SYSTEM, SYSTEM, TWRP_SYSTEM, FstabEntry
from updater.package.zip_writer import ZipWriter
from updater.releases import RecoveryKind

_BY_NAME = "/dev/block/bootdevice/by-name/"


class ImageKind(StrEnum):
    BOOT = "boot"
    INIT_BOOT = "init_boot"
    VENDOR_BOOT = "vendor_boot"
    VBMETA = "vbmeta"
    FIRMWARE = "firmware"


@dataclass(frozen=True)
class PhonePartition:
    size: int
    mount: str = ""  # where Android mounts it
    group: str | None = None  # makes it logical
    image: ImageKind | Path | None = None
    has_slots: bool = True  # on a phone that has them
    nodes: tuple[str, ...] = ()  # further paths, such as /dev/block/mmcblk0p9


@dataclass(frozen=True)
class StockFile:
    type: FileType
    contents: bytes | Path = b""  # a symlink's are its target
    mode: int = 0o644
    uid: int = 0
    gid: int = 0
    label: str | None = None  # None takes the folder's

    @classmethod
    def of_text(cls, text: str) -> Self:
        return cls(FileType.FILE, to_bytes(text))

    @classmethod
    def of_link(cls, target: str) -> Self:
        return cls(FileType.SYMLINK, to_bytes(target), 0o777)


def made_up_zip(entries: Iterable[str]) -> bytes:
    stream = io.BytesIO()
    with ZipWriter(stream) as writer:
        for name in dict.fromkeys(entries):
            writer.add(name, b"stock\n", stored=True)
    return stream.getvalue()


FOLDER = StockFile(FileType.DIRECTORY, mode=0o755)
APP = StockFile(FileType.FILE, made_up_zip(["AndroidManifest.xml", "classes.dex"]))


@dataclass(frozen=True)
class BootSettings:
    header_version: int = 0
    cmdline: str = "console=null androidboot.hardware=virtual"
    uses_lz4: bool = False


@dataclass(frozen=True)
class Phone:
    name: str
    description: str = ""
    recovery: RecoveryKind = RecoveryKind.TWRP
    ab: bool = False
    system_as_root: bool = False
    super_size: int | None = None
    has_magisk: bool = False
    boot: BootSettings = BootSettings()
    properties: Mapping[str, str] = field(default_factory=dict)
    partitions: Mapping[str, PhonePartition] = field(default_factory=dict)
    files: Mapping[str, StockFile] = field(default_factory=dict)  # as running Android sees them

    def with_apps(self, paths: Iterable[str]) -> Self:
        """Each path is an APK's, or that of the folder which holds one of the same name."""
        apks = (p if "." in p[-5:] else f"{p}/{posixpath.basename(p)}.apk" for p in paths)
        return replace(self, files=dict.fromkeys(apks, APP) | dict(self.files))

    def with_files(self, paths: Collection[str]) -> Self:
        """Adds a made-up file at each path that no other file is at, above or below."""
        taken = {*self.files, *paths}
        folders = {str(folder) for path in taken for folder in PurePosixPath(path).parents}
        others = {path for path, file in self.files.items() if file.type is not FileType.DIRECTORY}
        free = (p for p in paths if others.isdisjoint(map(str, PurePosixPath(p).parents)))
        made_up = {path: StockFile.of_text("made up\n") for path in free if path not in folders}
        return replace(self, files=made_up | dict(self.files))

    def with_boot_in(self, names: Iterable[str]) -> Self:
        """Gives other partitions the boot image too: some makers call theirs LNX or KERNEL."""
        boot = {name: self.partitions["boot"] for name in names if "boot" in self.partitions}
        return replace(self, partitions=boot | dict(self.partitions))

    def system_mount_point(self, recovery: RecoveryKind) -> str:
        if not self.system_as_root:
            return SYSTEM
        return TWRP_SYSTEM if recovery is RecoveryKind.TWRP else LINEAGE_SYSTEM

    def fstab(self, recovery: RecoveryKind) -> list[FstabEntry]:
        """Lists the partitions as that recovery does. A logical one goes by its bare name."""
        entries = []
        for name, partition in self.partitions.items():
            point = partition.mount or f"/{name}"
            if point == SYSTEM:
                point = self.system_mount_point(recovery)
            flags = ["logical"] * bool(partition.group)
            flags += ["slotselect"] * (self.ab and partition.has_slots)
            device = name if partition.group else _BY_NAME + name
            fs_type = "ext4" if partition.mount else "emmc"
            entries.append(FstabEntry(device, point, fs_type, flags=tuple(flags)))
        return entries
