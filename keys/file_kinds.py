"""Names a file by its first bytes, so that an error can say what was given instead."""

import re

HEAD_SIZE = 2048

_MAGIC = (
    (0, b"PK\x03\x04", "a zip"),
    (0, b"PK\x05\x06", "an empty zip"),
    (0, b"PK\x07\x08", "the first part of a split zip"),
    (0, b"CrAU", "a bare A/B payload (payload.bin)"),
    (0, b"\x1f\x8b", "a gzip file"),
    (0, b"\xfd7zXZ\0", "an xz file"),
    (0, b"BZh", "a bzip2 file"),
    (0, b"\x28\xb5\x2f\xfd", "a zstd file"),
    (0, b"\x04\x22\x4d\x18", "an lz4 file"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive"),
    (0, b"Rar!\x1a\x07", "a RAR archive"),
    (257, b"ustar", "a tar archive"),
    (0, b"ANDROID!", "an Android boot image"),
    (0, b"VNDRBOOT", "an Android vendor boot image"),
    (0, b"\x3a\xff\x26\xed", "an Android sparse image"),
    (0, b"AVB0", "a vbmeta image"),
    (0, b"OPPOENCRYPT!", "an encrypted ozip"),
    (0, b"\x7fELF", "an ELF program"),
    (0, b"MZ", "a Windows program"),
    (0, b"\xfe\xed\xfe\xed", "a Java keystore"),
    (0, b"#!", "a script"),
    (0, b"version https://git-lfs", "a Git LFS pointer, whose file was not fetched"),
    (0, b"-----BEGIN ", "a PEM key or certificate"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS image"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS image"),
    (1080, b"\x53\xef\x01\x00", "an ext4 image"),
)


def describe_file(head: bytes) -> str:
    """A phrase such as "a gzip file", from a file's first HEAD_SIZE bytes."""
    if not head:
        return "empty"
    for offset, magic, kind in _MAGIC:
        if head.startswith(magic, offset):
            return kind
    if not head.strip(b"\0"):
        return "blank at its start, as an unfinished download is"
    if re.search(rb"<(!doctype html|html)", head, re.IGNORECASE):
        return "a web page, as a failed download leaves"
    if not re.search(rb"[\x00-\x08\x0e-\x1f]", head):
        return "text"
    return f"of an unknown kind, starting with {head[:8].hex(' ')}"
