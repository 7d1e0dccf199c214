"""The zip records that the reader and the writer share. All numbers are little-endian."""

import stat
from struct import Struct
from typing import NamedTuple

STORED, DEFLATED = 0, 8
FLAG_ENCRYPTED, FLAG_DESCRIPTOR, FLAG_UTF8 = 1, 1 << 3, 1 << 11
UNIX_HOST = 3

# A field that holds its largest value has its real one in a zip64 record.
FULL_16, FULL_32 = 0xFFFF, 0xFFFFFFFF
ZIP64_FIELD = 1

CENTRAL_MARKER = b"PK\x01\x02"
DESCRIPTOR_MARKER = b"PK\x07\x08"
END64_MARKER = b"PK\x06\x06"
LOCATOR_MARKER = b"PK\x06\x07"

# marker, version, flags, method, time, date, CRC, compressed size, size, name and extra lengths
LOCAL = Struct("<4s5H3I2H")
# marker, maker's version and host, then as LOCAL, comment length, disk, 2 attributes, offset
CENTRAL = Struct("<4s2B5H3I5H2I")
# marker, disk, directory's disk, entries on this disk and in all, its size and offset, comment
END = Struct("<4s4H2IH")
# marker, size of the rest, two versions, then as END
END64 = Struct("<4sQ2H2I4Q")
# marker, disk, offset of END64, disks
LOCATOR = Struct("<4sIQI")
# kind and length of one extra field
FIELD = Struct("<2H")


class Entry(NamedTuple):
    name: str
    size: int
    compressed_size: int
    crc: int
    is_stored: bool
    unix_mode: int  # as st_mode, file type included; 0 when the zip was not made on Unix
    header_offset: int
    data_offset: int

    @property
    def is_dir(self) -> bool:
        return self.name.endswith("/")

    @property
    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self.unix_mode)
