"""boot.img from the parts in BOOT/, with a header of version 0 to 4.

After the header come the kernel, the ramdisk (a compressed cpio archive) and any further parts,
each padded to whole pages.
"""

import gzip
import hashlib
import re
import shlex
import stat
import struct
from collections.abc import Iterator, Mapping

from edify.text import to_bytes
from otatools.build.errors import BuildError
from otatools.build.fs_config import config_path, read_ownership
from otatools.build.tree import Tree
from updater.base.sizes import MIB
from updater.device.files import FileType

_MAGIC = b"ANDROID!"
_HEADER = struct.Struct("<8s10I16s512s32s1024s")  # versions 0 to 2
_HEADER_SIZES = {1: 1648, 2: 1660, 3: 1580, 4: 1584}
_HEADER_V3 = struct.Struct("<8s4I16xI1536s")
_PAGE_SIZE_V3 = 4096
_PAGE_SIZES = (2048, 4096, 8192, 16384)
_MAX_CMDLINE_SIZE, _FIRST_CMDLINE_SIZE = 1534, 511
_DEFAULTS = {
    "base": "0x10000000",
    "kernel_offset": "0x8000",
    "ramdisk_offset": "0x1000000",
    "second_offset": "0xf00000",
    "tags_offset": "0x100",
    "dtb_offset": "0x1f00000",
    "pagesize": "2048",
    "header_version": "0",
    "os_version": "",
    "os_patch_level": "",
    "board": "",
    "cmdline": "",
}
_FILE_TYPES = {
    FileType.FILE: stat.S_IFREG,
    FileType.DIRECTORY: stat.S_IFDIR,
    FileType.SYMLINK: stat.S_IFLNK,
}
_FIRST_INODE, _CPIO_BLOCK = 300_000, 256  # as mkbootfs has them, so that the bytes are the same
_LZ4_LEGACY_MAGIC, _LZ4_LEGACY_BLOCK = b"\x02\x21\x4c\x18", 8 * MIB


def make_boot_image(tree: Tree, info: Mapping[str, str]) -> bytes:
    kernel = tree.read("BOOT/kernel")
    archive = _padded(b"".join(_cpio(tree)), _CPIO_BLOCK)
    ramdisk = _compress(archive, info) if tree.names("BOOT/RAMDISK") else b""
    second, dtb = (
        tree.read(name) if tree.has_file(name) else b"" for name in ("BOOT/second", "BOOT/dtb")
    )
    try:
        return _Settings(tree, info).pack(kernel, ramdisk, second, dtb)
    except (ValueError, struct.error) as error:
        raise BuildError(
            f"cannot make boot.img from BOOT/ and mkbootimg_args of {tree.path}: {error}. "
            "Mend that, or add IMAGES/boot.img"
        ) from None


class _Settings:
    """mkbootimg's arguments."""

    def __init__(self, tree: Tree, info: Mapping[str, str]) -> None:
        self._values = dict(_DEFAULTS)
        for name in "base", "pagesize", "cmdline":
            self._values[name] = " ".join(tree.lines(f"BOOT/{name}")).strip() or _DEFAULTS[name]
        arguments = (info.get(key, "") for key in ("mkbootimg_args", "mkbootimg_version_args"))
        words = iter(shlex.split(" ".join(arguments)))
        for word in words:
            name, equals, value = word.removeprefix("--").partition("=")
            if name not in _DEFAULTS:
                raise ValueError(f"the argument {word} is not supported")
            self._values[name] = value if equals else next(words, "")

    def pack(self, kernel: bytes, ramdisk: bytes, second: bytes, dtb: bytes) -> bytes:
        version, page = self._number("header_version"), self._number("pagesize")
        cmdline = to_bytes(self._values["cmdline"])
        if len(cmdline) > _MAX_CMDLINE_SIZE:
            raise ValueError(f"cmdline has {len(cmdline)} bytes, over {_MAX_CMDLINE_SIZE}")
        if page not in _PAGE_SIZES or not 0 <= version <= max(_HEADER_SIZES):
            raise ValueError(f"there is no header version {version} with pages of {page} bytes")
        if version >= 3:
            parts, page = [kernel, ramdisk], _PAGE_SIZE_V3
            fields = len(kernel), len(ramdisk), self._os(), _HEADER_SIZES[version], version
            header = _HEADER_V3.pack(_MAGIC, *fields, cmdline)
        else:
            # The empty part is the place of recovery's device tree overlay.
            parts = [kernel, ramdisk, second, b"", dtb][: 3 + version]
            header = self._old_header(version, page, parts, cmdline)
        return b"".join(_padded(part, page) for part in (header, *parts))

    def _old_header(self, version: int, page: int, parts: list[bytes], cmdline: bytes) -> bytes:
        digest = hashlib.sha1(b"".join(part + struct.pack("<I", len(part)) for part in parts))
        places = []
        for name, part in zip(("kernel", "ramdisk", "second"), parts, strict=False):
            places += [len(part), self._address(name) if part else 0]
        header = _HEADER.pack(
            *(_MAGIC, *places, self._address("tags"), page, version, self._os()),
            *(to_bytes(self._values["board"]), cmdline[:_FIRST_CMDLINE_SIZE]),
            *(digest.digest(), cmdline[_FIRST_CMDLINE_SIZE:]),
        )
        if version >= 1:
            header += struct.pack("<12xI", _HEADER_SIZES[version])
        if version == 2:
            if not parts[-1]:
                raise ValueError("header version 2 needs BOOT/dtb")
            header += struct.pack("<IQ", len(parts[-1]), self._address("dtb"))
        return header

    def _number(self, name: str) -> int:
        try:
            return int(self._values[name], 0)
        except ValueError:
            raise ValueError(f"{name} is {self._values[name][:60]!r}, not a number") from None

    def _address(self, part: str) -> int:
        return self._number("base") + self._number(f"{part}_offset")

    def _os(self) -> int:
        """Three 7-bit parts of the version, then the year and month of the patch level."""
        version = [*map(int, re.findall(r"[0-9]{1,3}", self._values["os_version"])), 0, 0, 0]
        date = re.match(r"20([0-9]{2})-([0-9]{2})", self._values["os_patch_level"])
        level = int(date[1]) << 4 | int(date[2]) if date else 0
        return version[0] << 25 | version[1] << 18 | version[2] << 11 | level


def _cpio(tree: Tree) -> Iterator[bytes]:
    items = tree.walk("BOOT/RAMDISK")
    ownerships = read_ownership(tree, config_path("boot"), "", items)
    for number, (name, item) in enumerate(items.items(), _FIRST_INODE):
        is_file = item.type is FileType.FILE
        data = tree.read(f"BOOT/RAMDISK/{name}") if is_file else to_bytes(item.link)
        uid, gid, mode, *_ = ownerships[name]
        yield _cpio_entry(name, data, number, _FILE_TYPES[item.type] | mode, uid, gid)
    yield _cpio_entry("TRAILER!!!", b"", _FIRST_INODE + len(items), 0o644, 0, 0)


def _cpio_entry(name: str, data: bytes, *inode_mode_uid_gid: int) -> bytes:
    path = to_bytes(name) + b"\0"
    fields = *inode_mode_uid_gid, 1, 0, len(data), 0, 0, 0, 0, len(path), 0
    return _padded(b"070701" + b"%08x" * len(fields) % fields + path, 4) + _padded(data, 4)


def _compress(archive: bytes, info: Mapping[str, str]) -> bytes:
    if info.get("lz4_ramdisks") != "true":
        return gzip.compress(archive, 6, mtime=0)
    import lz4.block

    blocks = (
        lz4.block.compress(archive[at : at + _LZ4_LEGACY_BLOCK], "high_compression", store_size=0)
        for at in range(0, len(archive), _LZ4_LEGACY_BLOCK)
    )
    return _LZ4_LEGACY_MAGIC + b"".join(struct.pack("<I", len(one)) + one for one in blocks)


def _padded(data: bytes, unit: int) -> bytes:
    return data + bytes(-len(data) % unit)
