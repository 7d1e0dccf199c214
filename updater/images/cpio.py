"""The `newc` cpio archive that a kernel unpacks as its ramdisk.

An entry is a header of 13 hexadecimal numbers, a name and the contents, the last two each padded
to 4 bytes. A symlink's contents are its target.
"""

from collections.abc import Iterator
from typing import NamedTuple

from edify.text import to_bytes, to_text
from updater.base.sizes import round_up

TRAILER = "TRAILER!!!"

_MAGIC = b"070701"
_HEADER_SIZE = 110
_ALIGNMENT = 4


class CpioEntry(NamedTuple):
    name: str  # with no leading slash
    mode: int  # with the type's bits
    data: bytes = b""
    uid: int = 0
    gid: int = 0
    device: tuple[int, int] = (0, 0)

    def encode(self, inode: int) -> bytes:
        """The entry has no date, so that a build can be repeated."""
        name = to_bytes(self.name) + b"\0"
        links, date, disk, checksum = 1, 0, (0, 0), 0
        fields = inode, self.mode, self.uid, self.gid, links, date, len(self.data), *disk
        numbers = b"".join(b"%08x" % one for one in (*fields, *self.device, len(name), checksum))
        return padded(_MAGIC + numbers + name, _ALIGNMENT) + padded(self.data, _ALIGNMENT)


def read_cpio(archive: bytes) -> Iterator[CpioEntry]:
    """Yields the entries up to the first trailer. Raises ValueError for a damaged archive."""
    position = 0
    while True:
        header = archive[position : position + _HEADER_SIZE]
        if len(header) < _HEADER_SIZE or not header.startswith(_MAGIC):
            raise ValueError(f"there is no cpio entry at byte {position}")
        numbers = bytes.fromhex(header[len(_MAGIC) :].decode("ascii"))
        _, mode, uid, gid, _, _, size, _, _, major, minor, name_size, _ = (
            int.from_bytes(numbers[at : at + 4]) for at in range(0, 52, 4)
        )
        position += _HEADER_SIZE
        name = to_text(archive[position : position + name_size].rstrip(b"\0"))
        if name == TRAILER:
            return
        start = round_up(position + name_size, _ALIGNMENT)
        yield CpioEntry(name, mode, archive[start : start + size], uid, gid, (major, minor))
        position = round_up(start + size, _ALIGNMENT)


def padded(data: bytes, unit: int) -> bytes:
    return data + bytes(-len(data) % unit)
