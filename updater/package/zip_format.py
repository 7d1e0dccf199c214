"""The zip records that the reader and the writer share. The end records are in keys.zip_end."""

import stat
from struct import Struct
from typing import NamedTuple

STORED, DEFLATED = 0, 8
FLAG_ENCRYPTED, FLAG_DESCRIPTOR, FLAG_UTF8 = 1, 1 << 3, 1 << 11
DOS_HOST, UNIX_HOST = 0, 3

ZIP64_FIELD = 1
DESCRIPTOR_MARKER = b"PK\x07\x08"

# marker, version, flags, method, time, date, CRC, compressed size, size, name and extra lengths
LOCAL = Struct("<4s5H3I2H")
# marker, maker's version and host, then as LOCAL, comment length, disk, 2 attributes, offset
CENTRAL = Struct("<4s2B5H3I5H2I")
# kind and length of one extra field
FIELD = Struct("<2H")

_METHODS = {9: "Deflate64", 12: "bzip2", 14: "LZMA", 93: "zstd", 95: "xz", 98: "PPMd"}


def method_name(method: int) -> str:
    return _METHODS.get(method, f"method {method}")


class ZipEntry(NamedTuple):
    name: str
    size: int
    compressed_size: int
    crc: int
    is_stored: bool
    unix_mode: int  # as st_mode, file type included; 0 when the zip was not made on Unix
    header_offset: int
    data_offset: int
    host: int = UNIX_HOST  # the system that it was zipped on
    has_zip64_sizes: bool = False

    @property
    def is_dir(self) -> bool:
        return self.name.endswith("/")

    @property
    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self.unix_mode)
