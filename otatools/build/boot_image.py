"""Makes boot.img from the parts in BOOT/ and the build's arguments for mkbootimg."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from edify.text import to_bytes
from otatools.build.errors import BuildError
from otatools.build.fs_config import config_path, read_ownership
from otatools.build.tree import Tree
from updater.device.files import FileType
from updater.images.boot_image import BootImage, compress_ramdisk
from updater.images.cpio import TRAILER, CpioEntry, padded

_SETTINGS = {one.name: one.type for one in fields(BootImage) if one.type is not bytes}
_FIRST_INODE, _CPIO_BLOCK = 300_000, 256  # as mkbootfs has them, so that the bytes are the same


def make_boot_image(tree: Tree, info: Mapping[str, str]) -> bytes:
    kernel, ramdisk = tree.read("BOOT/kernel"), b""
    if tree.names("BOOT/RAMDISK"):
        archive = padded(b"".join(_cpio(tree)), _CPIO_BLOCK)
        ramdisk = compress_ramdisk(archive, use_lz4=info.get("lz4_ramdisks") == "true")
    second, dtb = (
        tree.read(name) if tree.has_file(name) else b"" for name in ("BOOT/second", "BOOT/dtb")
    )
    try:
        return BootImage(kernel, ramdisk, second, dtb, **_settings(tree, info)).pack()
    except ValueError as error:
        raise BuildError(
            f"cannot make boot.img from BOOT/ and mkbootimg_args of {tree.path}: {error}. "
            "Mend that, or add IMAGES/boot.img"
        ) from None


def _settings(tree: Tree, info: Mapping[str, str]) -> dict[str, Any]:
    texts = {}
    for name in "base", "pagesize", "cmdline":
        if text := " ".join(tree.lines(f"BOOT/{name}")).strip():
            texts[name] = text
    arguments = (info.get(key, "") for key in ("mkbootimg_args", "mkbootimg_version_args"))
    words = iter(shlex.split(" ".join(arguments)))
    for word in words:
        name, equals, value = word.removeprefix("--").partition("=")
        if name not in _SETTINGS:
            raise ValueError(f"the argument {word} is not supported")
        texts[name] = value if equals else next(words, "")
    return {
        name: _number(name, text) if _SETTINGS[name] is int else text
        for name, text in texts.items()
    }


def _number(name: str, text: str) -> int:
    try:
        return int(text, 0)
    except ValueError:
        raise ValueError(f"{name} is {text[:60]!r}, not a number") from None


def _cpio(tree: Tree) -> Iterator[bytes]:
    items = tree.walk("BOOT/RAMDISK")
    ownerships = read_ownership(tree, config_path("boot"), "", items)
    for number, (name, item) in enumerate(items.items(), _FIRST_INODE):
        is_file = item.type is FileType.FILE
        data = tree.read(f"BOOT/RAMDISK/{name}") if is_file else to_bytes(item.link)
        uid, gid, mode, *_ = ownerships[name]
        yield CpioEntry(name, item.type.mode_bits | mode, data, uid, gid).encode(number)
    yield CpioEntry(TRAILER, 0o644).encode(_FIRST_INODE + len(items))
