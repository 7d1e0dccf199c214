"""The table of magic numbers, which names a file by its first bytes.

It is here because this package's errors use it too. Others go through `updater.package.kind`.
"""

import re
from collections.abc import Container
from enum import Enum

HEAD_SIZE = 4100  # up to the end of a super image's magic number


class FileKind(Enum):
    """Each value completes the sentence "it is ..."."""

    ZIP = "a zip"
    EMPTY_ZIP = "an empty zip"
    SPLIT_ZIP = "the first part of a split zip"
    OZIP = "an encrypted ozip"
    PAYLOAD = "a bare A/B payload (payload.bin)"
    GZIP = "a gzip file"
    XZ = "an xz file"
    BZIP2 = "a bzip2 file"
    ZSTD = "a zstd file"
    LZ4 = "an lz4 file"
    LEGACY_LZ4 = "an lz4 file in the legacy format"
    LZMA = "an lzma file"
    SEVEN_ZIP = "a 7-Zip archive"
    RAR = "a RAR archive"
    TAR = "a tar archive"
    OFP = "an encrypted OFP or OPS, for the flash tools of Oppo, Realme and OnePlus"
    SAMSUNG_ENCRYPTED = "Samsung firmware that is still encrypted"
    KDZ = "an LG KDZ"
    PAC = "a Unisoc PAC"
    HUAWEI_APP = "a Huawei UPDATE.APP"
    ROCKCHIP = "a Rockchip firmware archive"
    SIN = "a Sony SIN"
    BOOT = "a boot image"
    VENDOR_BOOT = "a vendor boot image"
    VBMETA = "a vbmeta image"
    SPARSE = "an Android sparse image"
    SUPER = "a super image"
    SUPER_EMPTY = "the partition table of a super, with no data (super_empty.img)"
    COW = "a Virtual A/B snapshot (COW file)"
    EROFS = "an EROFS image"
    F2FS = "an F2FS image"
    SQUASHFS = "a SquashFS image"
    EXT4 = "an ext4 image"
    VFAT = "a FAT image"
    ELF = "an ELF program"
    WINDOWS_PROGRAM = "a Windows program"
    SCRIPT = "a script"
    KEYSTORE = "a Java keystore"
    PEM = "a PEM key or certificate"
    LFS_POINTER = "a Git LFS pointer, whose file was not fetched"
    WEB_PAGE = "a web page or XML, as a failed download leaves"
    BLANK = "blank at its start, as an unfinished download is"
    EMPTY = "empty"
    TEXT = "text"
    UNKNOWN = "of an unknown kind"


ANY_KIND = frozenset(FileKind)

# The first match counts. Among file systems the longest magic numbers come first, because
# formatting may leave an older one in place.
_MAGIC = (
    (0, b"PK\x03\x04", FileKind.ZIP),
    (0, b"PK\x05\x06", FileKind.EMPTY_ZIP),
    (0, b"PK\x07\x08", FileKind.SPLIT_ZIP),
    (0, b"OPPOENCRYPT!", FileKind.OZIP),
    (0, b"CrAU", FileKind.PAYLOAD),
    (0, b"\x1f\x8b", FileKind.GZIP),
    (0, b"\xfd7zXZ\0", FileKind.XZ),
    (0, b"BZh", FileKind.BZIP2),
    (0, b"\x28\xb5\x2f\xfd", FileKind.ZSTD),
    (0, b"\x50\x2a\x4d\x18\x04\0\0\0", FileKind.ZSTD),  # pzstd starts with a skippable frame
    (0, b"\x04\x22\x4d\x18", FileKind.LZ4),
    (0, b"\x02\x21\x4c\x18", FileKind.LEGACY_LZ4),
    (0, b"\x5d\0\0", FileKind.LZMA),
    (0, b"7z\xbc\xaf\x27\x1c", FileKind.SEVEN_ZIP),
    (0, b"Rar!\x1a\x07", FileKind.RAR),
    (257, b"ustar", FileKind.TAR),
    (0, b"\x28\x05\0\0\x24\x38\x22\x25", FileKind.KDZ),
    (0, b"\x28\x05\0\0\x34\x31\x25\x80", FileKind.KDZ),
    (0, b"\x18\x05\0\0\x32\x79\x44\x50", FileKind.KDZ),
    (0, "BP_R".encode("utf-16-le"), FileKind.PAC),
    (92, b"\x55\xaa\x5a\xa5", FileKind.HUAWEI_APP),
    (0, b"RKFW", FileKind.ROCKCHIP),
    (0, b"ANDROID!", FileKind.BOOT),
    (0, b"VNDRBOOT", FileKind.VENDOR_BOOT),
    (0, b"AVB0", FileKind.VBMETA),
    (0, b"\x3a\xff\x26\xed", FileKind.SPARSE),
    (0, b"gDla", FileKind.SUPER_EMPTY),
    (0, b"!!WOcwoC", FileKind.COW),
    (0, b"\x7fELF", FileKind.ELF),
    (0, b"MZ", FileKind.WINDOWS_PROGRAM),
    (0, b"#!", FileKind.SCRIPT),
    (0, b"\xfe\xed\xfe\xed", FileKind.KEYSTORE),
    (0, b"-----BEGIN ", FileKind.PEM),
    (0, b"version https://git-lfs", FileKind.LFS_POINTER),
    (4096, b"gDla", FileKind.SUPER),
    (1024, b"\xe2\xe1\xf5\xe0", FileKind.EROFS),
    (1024, b"\x10\x20\xf5\xf2", FileKind.F2FS),
    (0, b"hsqs", FileKind.SQUASHFS),
    (1080, b"\x53\xef", FileKind.EXT4),
    (54, b"FAT1", FileKind.VFAT),
    (82, b"FAT32", FileKind.VFAT),
)
# Encryption leaves these no magic number.
_SUFFIXES = {
    ".ofp": FileKind.OFP,
    ".ops": FileKind.OFP,
    ".enc2": FileKind.SAMSUNG_ENCRYPTED,
    ".enc4": FileKind.SAMSUNG_ENCRYPTED,
    ".sin": FileKind.SIN,
}


def kind_by_name(name: str) -> FileKind | None:
    """Names the few kinds that only their suffix tells."""
    return _SUFFIXES.get(name[name.rfind(".") :].lower())


def file_kind(head: bytes, among: Container[FileKind] = ANY_KIND) -> FileKind:
    """Names a file by its first HEAD_SIZE bytes, trying only the magic numbers of `among`."""
    for offset, magic, kind in _MAGIC:
        if head.startswith(magic, offset) and kind in among:
            return kind
    if not head.strip(b"\0"):
        return FileKind.BLANK if head else FileKind.EMPTY
    if re.search(rb"\A<[?!A-Za-z]|<(!doctype html|html)", head, re.IGNORECASE):
        return FileKind.WEB_PAGE
    return FileKind.UNKNOWN if re.search(rb"[\x00-\x08\x0e-\x1f]", head) else FileKind.TEXT


def describe_file(head: bytes) -> str:
    """Returns a phrase such as "a gzip file"."""
    kind = file_kind(head)
    return kind.value + f", starting with {head[:8].hex(' ')}" * (kind is FileKind.UNKNOWN)
