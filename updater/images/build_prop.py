"""Reads the build.prop of a system partition, mounted or as an image."""

import stat
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from updater.base.sizes import MIB
from updater.base.source import ReadableAt
from updater.base.textfile import parse_properties
from updater.images.detect import detect_file_system

if TYPE_CHECKING:
    from updater.images.reader import ImageReader

MAX_BUILD_PROP_SIZE = MIB

_PLACES = "system/build.prop", "build.prop", "etc/build.prop"


def system_properties(read: Callable[[str], bytes | None]) -> dict[str, str]:
    """`read` takes a path below the partition's root, and may find nothing there."""
    return parse_properties(next(filter(None, map(read, _PLACES)), b""))


def image_properties(image: ReadableAt, scratch: str) -> dict[str, str]:
    """Finds none in an image that cannot be read. `scratch` is a folder for temporary files."""
    with suppress(OSError):
        match detect_file_system(image):
            case "ext4":
                from updater.images.ext4.reader import Ext4Reader

                return system_properties(partial(_read_file, Ext4Reader(image)))
            case "f2fs":
                from updater.images.f2fs import F2fsReader

                return system_properties(partial(_read_file, F2fsReader(image)))
            case "erofs":
                from updater.images.erofs import ErofsReader

                with closing(ErofsReader(image, scratch)) as reader:
                    return system_properties(partial(_read_file, reader))
    return {}


def _read_file(reader: "ImageReader", path: str) -> bytes:
    inode = reader.inode(reader.root)
    for name in path.split("/"):
        number = reader.entries(inode).get(name) if stat.S_ISDIR(inode.mode) else None
        if number is None:
            return b""
        inode = reader.inode(number)
    if not stat.S_ISREG(inode.mode) or inode.size > MAX_BUILD_PROP_SIZE:
        return b""
    return b"".join(data for _, data in reader.content(inode))
