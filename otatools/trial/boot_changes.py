"""What an installer changed inside a boot image."""

import posixpath
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice

from edify.text import to_bytes
from updater.device.base import Device
from updater.images.boot_image import BootImage, decompress_part
from updater.images.cpio import read_cpio

Parts = Mapping[str, int]  # checksums, of "kernel" and the like and of "ramdisk/PATH"

_HOLDS_ONE = re.compile(r"(?:init_boot|boot|recovery)(?:_[ab])?", re.IGNORECASE)
_MOST_FILES = 10_000


def boot_images(device: Device) -> dict[str, Parts]:
    found = ((name, parts_of(device, name)) for name in device.physical_partitions())
    return {name: parts for name, parts in found if parts is not None}


def parts_of(device: Device, partition: str) -> Parts | None:
    if not _HOLDS_ONE.fullmatch(partition):
        return None
    with device.open_partition(partition) as opened:
        image = BootImage.read(opened)
    if image is None:
        return None
    parts = {
        "kernel": decompress_part(image.kernel),
        "second": image.second,
        "dtb": image.dtb,
        "cmdline": to_bytes(image.cmdline),
    }
    return {name: zlib.crc32(data) for name, data in parts.items() if data} | _files(image.ramdisk)


def differences(old: Parts, new: Parts | None) -> Iterator[str]:
    if new is None:
        yield "no longer a boot image"
        return
    for name in sorted(old.keys() | new.keys(), key=lambda name: ("/" in name, name)):
        if old.get(name) != new.get(name):
            change = "added" if name not in old else "changed" if name in new else "removed"
            yield f"{change} {name}"


def _files(ramdisk: bytes) -> dict[str, int]:
    """A ramdisk that cannot be read here counts as one part."""
    with suppress(ValueError):
        entries = islice(read_cpio(decompress_part(ramdisk)), _MOST_FILES)
        # An archive made with `find . | cpio` lists its root, and may start each name with "./".
        return {
            f"ramdisk/{name}": zlib.crc32(one.data, one.mode)
            for one in entries
            if (name := posixpath.normpath(one.name).lstrip("/")) not in ("", ".")
        }
    return {"ramdisk": zlib.crc32(ramdisk)} if ramdisk else {}
