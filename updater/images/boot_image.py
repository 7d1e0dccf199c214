"""Android's boot image, with a header of version 0 to 4, and the vendor_boot that goes with 4.

After the header come the kernel, the ramdisk (a compressed cpio archive) and any further parts,
each padded to whole pages. From version 3 on, the page size is fixed, and the addresses and the
device tree have moved to vendor_boot. An init_boot is a boot image of version 4 with no kernel.
"""

import gzip
import hashlib
import re
import struct
import zlib
from dataclasses import dataclass
from typing import Self

from edify.text import to_bytes, to_text
from updater.base.sizes import MIB, round_up
from updater.base.source import ReadableAt
from updater.images.cpio import padded
from updater.package.kind import HEAD_SIZE, FileKind, file_kind

MAX_HEADER_VERSION = 4
MAX_PART_SIZE = 256 * MIB  # of one that is read, packed or unpacked

_MAGIC = b"ANDROID!"
_HEADER = struct.Struct("<8s10I16s512s32s1024s")  # versions 0 to 2
_HEADER_V2_SIZES = struct.Struct("<I12xI")  # after it: recovery's overlay, and the device tree
_HEADER_SIZES = {1: 1648, 2: 1660, 3: 1580, 4: 1584}
_HEADER_V3 = struct.Struct("<8s4I16xI1536s")
_PAGE_SIZE_V3 = 4096
_PAGE_SIZES = (2048, 4096, 8192, 16384)
_MAX_CMDLINE_SIZE, _FIRST_CMDLINE_SIZE = 1534, 511

_VENDOR_MAGIC = b"VNDRBOOT"
_VENDOR_HEADER = struct.Struct("<8s5I2048sI16s2IQ4I")
_VENDOR_RAMDISK = struct.Struct("<3I32s64x")
_PLATFORM_RAMDISK = 1

_LZ4_LEGACY_MAGIC, _LZ4_LEGACY_BLOCK = b"\x02\x21\x4c\x18", 8 * MIB


@dataclass(frozen=True)
class BootImage:
    """The settings have mkbootimg's names and defaults."""

    kernel: bytes = b""
    ramdisk: bytes = b""
    second: bytes = b""
    dtb: bytes = b""
    cmdline: str = ""
    header_version: int = 0
    pagesize: int = 2048
    base: int = 0x10000000
    kernel_offset: int = 0x8000
    ramdisk_offset: int = 0x1000000
    second_offset: int = 0xF00000
    tags_offset: int = 0x100
    dtb_offset: int = 0x1F00000
    os_version: str = ""
    os_patch_level: str = ""
    board: str = ""

    def pack(self) -> bytes:
        """Raises ValueError for settings that no header can hold."""
        version, page, cmdline = self.header_version, self.pagesize, to_bytes(self.cmdline)
        if len(cmdline) > _MAX_CMDLINE_SIZE:
            raise ValueError(f"cmdline has {len(cmdline)} bytes, over {_MAX_CMDLINE_SIZE}")
        if page not in _PAGE_SIZES or not 0 <= version <= MAX_HEADER_VERSION:
            raise ValueError(f"there is no header version {version} with pages of {page} bytes")
        if version == 2 and not self.dtb:
            raise ValueError("header version 2 needs a dtb")
        if version >= 3:
            parts, page = [self.kernel, self.ramdisk], _PAGE_SIZE_V3
            sizes = *map(len, parts), self._os(), _HEADER_SIZES[version]
            header = _HEADER_V3.pack(_MAGIC, *sizes, version, cmdline)
        else:
            # The empty part is the place of recovery's device tree overlay.
            parts = [self.kernel, self.ramdisk, self.second, b"", self.dtb][: 3 + version]
            try:
                header = self._old_header(parts, cmdline)
            except struct.error as error:
                raise ValueError(f"an address does not fit in the header: {error}") from None
        return b"".join(padded(part, page) for part in (header, *parts))

    def pack_vendor_boot(self) -> bytes:
        """Packs the ramdisk, the device tree and the addresses as a vendor_boot of version 4."""
        table = _VENDOR_RAMDISK.pack(len(self.ramdisk), 0, _PLATFORM_RAMDISK, b"")
        header = _VENDOR_HEADER.pack(
            *(_VENDOR_MAGIC, MAX_HEADER_VERSION, self.pagesize, self.base + self.kernel_offset),
            *(self.base + self.ramdisk_offset, len(self.ramdisk), to_bytes(self.cmdline)),
            *(self.base + self.tags_offset, to_bytes(self.board), _VENDOR_HEADER.size),
            *(len(self.dtb), self.base + self.dtb_offset, len(table), 1, len(table), 0),
        )
        parts = header, self.ramdisk, self.dtb, table
        return b"".join(padded(part, self.pagesize) for part in parts)

    @classmethod
    def read(cls, image: ReadableAt) -> Self | None:
        """Gives the parts, the command line and the version, or None if it is no boot image."""
        head = image.read(0, min(image.size, _PAGE_SIZES[0]))
        if len(head) < _PAGE_SIZES[0] or not head.startswith(_MAGIC):
            return None
        _, kernel, _, ramdisk, _, second, _, _, page, version, *texts = _HEADER.unpack_from(head)
        cmdline = texts[2].rstrip(b"\0") + texts[4]
        overlay, dtb = _HEADER_V2_SIZES.unpack_from(head, _HEADER.size)
        if version > MAX_HEADER_VERSION:  # Qualcomm's older use of that field
            sizes, version = [kernel, ramdisk, second, 0, version], 0
        elif version >= 3:
            _, kernel, ramdisk, _, _, _, cmdline = _HEADER_V3.unpack_from(head)
            sizes, page = [kernel, ramdisk, 0, 0, 0], _PAGE_SIZE_V3
        else:
            sizes = [kernel, ramdisk, second, overlay * (version >= 1), dtb * (version == 2)]
        if page not in _PAGE_SIZES or sum(sizes) > MAX_PART_SIZE:
            return None
        parts, position = [], page
        for size in sizes:
            if size and position + size > image.size:
                return None
            parts.append(image.read(position, size) if size else b"")
            position += round_up(size, page)
        text = to_text(cmdline.partition(b"\0")[0])
        return cls(parts[0], parts[1], parts[2], parts[4], text, version, page)

    def _old_header(self, parts: list[bytes], cmdline: bytes) -> bytes:
        version = self.header_version
        digest = hashlib.sha1(b"".join(part + struct.pack("<I", len(part)) for part in parts))
        places = []
        offsets = self.kernel_offset, self.ramdisk_offset, self.second_offset
        for offset, part in zip(offsets, parts, strict=False):
            places += [len(part), self.base + offset if part else 0]
        header = _HEADER.pack(
            *(_MAGIC, *places, self.base + self.tags_offset, self.pagesize, version, self._os()),
            *(to_bytes(self.board), cmdline[:_FIRST_CMDLINE_SIZE]),
            *(digest.digest(), cmdline[_FIRST_CMDLINE_SIZE:]),
        )
        if version >= 1:
            header += struct.pack("<12xI", _HEADER_SIZES[version])
        if version == 2:
            header += struct.pack("<IQ", len(self.dtb), self.base + self.dtb_offset)
        return header

    def _os(self) -> int:
        """Packs three 7-bit parts of the version, then the year and month of the patch level."""
        numbers = re.findall(r"[0-9]{1,3}", self.os_version)
        version = [*(int(number) & 0x7F for number in numbers), 0, 0, 0]
        date = re.match(r"20([0-9]{2})-([0-9]{2})", self.os_patch_level)
        level = int(date[1]) << 4 | int(date[2]) if date else 0
        return version[0] << 25 | version[1] << 18 | version[2] << 11 | level


def compress_ramdisk(archive: bytes, *, use_lz4: bool = False) -> bytes:
    """Compresses with gzip, or with lz4 in the legacy frame that a kernel reads."""
    if not use_lz4:
        return gzip.compress(archive, 6, mtime=0)
    import lz4.block

    blocks = (
        lz4.block.compress(archive[at : at + _LZ4_LEGACY_BLOCK], "high_compression", store_size=0)
        for at in range(0, len(archive), _LZ4_LEGACY_BLOCK)
    )
    return _LZ4_LEGACY_MAGIC + b"".join(struct.pack("<I", len(one)) + one for one in blocks)


def decompress_part(part: bytes) -> bytes:
    """Undoes gzip or lz4, and keeps what follows the stream. Anything else comes back as it is."""
    kind = file_kind(part[:HEAD_SIZE])
    if kind is FileKind.LEGACY_LZ4:
        return _from_lz4(part)
    if kind is not FileKind.GZIP:
        return part
    stream = zlib.decompressobj(zlib.MAX_WBITS | 16)
    try:
        unpacked = stream.decompress(part, MAX_PART_SIZE)
    except zlib.error:
        return part
    return unpacked + stream.unused_data if stream.eof else part


def _from_lz4(part: bytes) -> bytes:
    import lz4.block

    blocks: list[bytes] = []
    position = len(_LZ4_LEGACY_MAGIC)
    while position + 4 < len(part):  # a kernel's last four bytes are its size
        if len(blocks) * _LZ4_LEGACY_BLOCK >= MAX_PART_SIZE:
            return part
        end = position + 4 + int.from_bytes(part[position : position + 4], "little")
        try:
            blocks.append(lz4.block.decompress(part[position + 4 : end], _LZ4_LEGACY_BLOCK))
        except lz4.block.LZ4BlockError:
            return part
        position = end
    return b"".join(blocks)
