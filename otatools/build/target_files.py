"""Reads one build: Android's target files, or a plain folder of NAME.img."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from otatools.build.boot_image import make_boot_image
from otatools.build.errors import BuildError
from otatools.build.identity import Identity
from otatools.build.image import Image
from otatools.build.scratch import Scratch
from otatools.build.tree import FolderTree, ZipTree
from updater.base.source import BytesSource
from updater.base.textfile import parse_properties
from updater.device.base import BY_NAME
from updater.device.fstab import Fstab, FstabEntry, parse_fstab
from updater.device.virtual.state import PARTITION_NAME
from updater.engine.downgrade import date_property, parse_timestamp
from updater.images.build_prop import image_properties
from updater.package.layout import PAYLOAD, UPDATE_BINARY

UPDATER = "OTA/bin/updater"
MISC_INFO = "META/misc_info.txt"
AB_PARTITIONS = "META/ab_partitions.txt"
VOLUMES = (
    *("system", "vendor", "product", "odm", "system_ext"),
    *("system_dlkm", "vendor_dlkm", "odm_dlkm"),
)
FSTAB_PATHS = (
    "RECOVERY/RAMDISK/system/etc/recovery.fstab",
    "RECOVERY/RAMDISK/etc/recovery.fstab",
    "BOOT/RAMDISK/system/etc/recovery.fstab",
    "BOOT/RAMDISK/etc/recovery.fstab",
    "VENDOR_BOOT/RAMDISK/system/etc/recovery.fstab",
    "recovery.fstab",
)

_IMAGE_FOLDERS = ("BOOTABLE_IMAGES", "IMAGES", "PREBUILT_IMAGES", "RADIO")
_BUILD_PROPS = (  # a later one wins
    *("SYSTEM_EXT/etc/build.prop", "VENDOR/build.prop", "SYSTEM/vendor/build.prop"),
    *("ODM/etc/build.prop", "PRODUCT/build.prop", "PRODUCT/etc/build.prop"),
    *("SYSTEM/etc/build.prop", "SYSTEM/build.prop", "build.prop"),
)
_RAMDISK_PROP = "RAMDISK/system/etc/ramdisk/build.prop"
_NUMBER = re.compile(r"[0-9]{1,19}|0[xX][0-9a-fA-F]{1,15}")


@dataclass(frozen=True)
class Group:
    """Holds logical partitions that share a limit, which is 0 for none."""

    size: int
    partitions: tuple[str, ...]


class TargetFiles:
    def __init__(self, path: Path, scratch: Scratch, overrides: Mapping[str, str]) -> None:
        self.path = path
        self.tree = (FolderTree if path.is_dir() else ZipTree)(path, scratch)
        self._scratch = scratch
        self._images: dict[str, Image] = {}
        self._own_properties: dict[str, dict[str, str]] = {}
        self.is_plain = not {"SYSTEM", "META", *_IMAGE_FOLDERS} & set(self.tree.names(""))
        if self.is_plain and not self.image_paths:
            raise BuildError(f"{path} {self._what_it_is()}")
        self.info = parse_properties(self.tree.text("META/dynamic_partitions_info.txt"))
        self.info |= parse_properties(self.tree.text(MISC_INFO, "misc_info.txt"))
        self.properties = self._stated_properties() | dict(overrides)
        self.identity = Identity.of(self.properties, path)

    def flag(self, key: str) -> bool:
        return self.info.get(key) in ("true", "1")

    def number(self, key: str) -> int | None:
        text = self.info.get(key)
        if text and not _NUMBER.fullmatch(text):
            raise BuildError(f"{key} in {MISC_INFO} of {self.path} is {text[:60]!r}, not a number")
        return int(text, 16 if "x" in text.lower() else 10) if text else None

    @property
    def launch_sdk(self) -> int | None:
        """Returns the API level of the device's first build, which may install a full package."""
        text = self.properties.get("ro.product.first_api_level", "")
        return int(text) if re.fullmatch("[0-9]{1,5}", text) else None

    def partition_property(self, partition: str, key: str) -> str:
        """Returns what the build says, or else the partition's own build.prop."""
        if key in self.properties:
            return self.properties[key]
        if partition not in self._own_properties:
            folder = partition.upper()
            places = f"{folder}/build.prop", f"{folder}/etc/build.prop", f"{folder}/{_RAMDISK_PROP}"
            found = parse_properties(self.tree.text(*places))
            if not found and partition in self.image_paths:
                found = image_properties(self.image(partition).data, str(self._scratch.folder))
            self._own_properties[partition] = found
        return self._own_properties[partition].get(key, "")

    def partition_date(self, partition: str) -> int | None:
        return parse_timestamp(self.partition_property(partition, date_property(partition)))

    @cached_property
    def fstab(self) -> Fstab:
        return parse_fstab(self.tree.text(*FSTAB_PATHS), f"recovery.fstab of {self.path}")

    def fstab_entry(self, partition: str) -> FstabEntry:
        """Returns the fstab's entry, or else what most devices have."""
        mount_point = "/data" if partition == "userdata" else f"/{partition}"
        fs_type = "ext4" if partition in (*VOLUMES, "userdata") else "emmc"
        return self.fstab.at(mount_point) or FstabEntry(BY_NAME + partition, mount_point, fs_type)

    @cached_property
    def groups(self) -> dict[str, Group]:
        """There are none unless the build has dynamic partitions."""
        names = self.info.get("super_partition_groups", "").split()
        return {
            self.checked_name(name): Group(
                self.number(f"super_{name}_group_size") or 0,
                tuple(self.info.get(f"super_{name}_partition_list", "").split()),
            )
            for name in (names if self.info.get("use_dynamic_partitions") != "false" else ())
        }

    @cached_property
    def group_of(self) -> dict[str, str]:
        return {one: name for name, group in self.groups.items() for one in group.partitions}

    @cached_property
    def image_paths(self) -> dict[str, str]:
        """Returns the paths of the images that come ready made, by partition."""
        paths: dict[str, str] = {}
        for folder in [""] if self.is_plain else _IMAGE_FOLDERS:
            for name in self.tree.names(folder):
                if name.endswith(".img") and not name.startswith("."):
                    paths.setdefault(name.removesuffix(".img"), f"{folder}/{name}".lstrip("/"))
        return paths

    def has_image(self, partition: str) -> bool:
        buildable = partition == "boot" and self.tree.has_file("BOOT/kernel")
        return buildable or partition in self.image_paths

    def image(self, partition: str) -> Image:
        if partition not in self._images:
            self._images[partition] = self._open_image(self.checked_name(partition))
        return self._images[partition]

    def checked_name(self, name: str) -> str:
        if not PARTITION_NAME.fullmatch(name):
            raise BuildError(
                f"{name[:80]!r} in {self.path} cannot name a partition or a group: "
                "use up to 36 letters, digits, '_', '.' and '-'"
            )
        return name

    def _open_image(self, partition: str) -> Image:
        if not self.has_image(partition):
            folder = "" if self.is_plain else "IMAGES/"
            if partition == "boot" and not self.is_plain:
                raise BuildError(
                    f"{self.path} has no IMAGES/boot.img, nor a BOOT/kernel to make it"
                )
            has_files = self.tree.names(partition.upper()) and partition in VOLUMES
            advice = ". Add it, or build from the files with --type file" if has_files else ""
            raise BuildError(f"{self.path} has no {folder}{partition}.img{advice}")
        if path := self.image_paths.get(partition):
            block_map = self.tree.lines(path.removesuffix(".img") + ".map")
            image = Image(f"{path} of {self.path}", self.tree.open(path), block_map)
        else:
            data = make_boot_image(self.tree, self.info)
            image = Image(f"boot.img made from BOOT/ of {self.path}", BytesSource(data))
        if not image.size:
            raise BuildError(f"{image.name} is empty")
        return image

    def _stated_properties(self) -> dict[str, str]:
        properties: dict[str, str] = {}
        for name in _BUILD_PROPS:
            properties |= parse_properties(self.tree.text(name))
        if not properties and "system" in self.image_paths:
            return image_properties(self.image("system").data, str(self._scratch.folder))
        return properties

    def _what_it_is(self) -> str:
        names = self.tree.names("")
        if self.tree.has_file(UPDATE_BINARY) or self.tree.has_file(PAYLOAD):
            return "is an update package. Give the target files that it was built from"
        if "system" in names:
            return "is a product folder. Make target files of it with `ota target-files`"
        inner = [name for name in names if self.tree.has_file(f"{name}/{MISC_INFO}")]
        where = f" at its top (they are inside {inner[0]}/)" if inner else ""
        return f"holds neither target files (SYSTEM/, IMAGES/, META/) nor any NAME.img{where}"
