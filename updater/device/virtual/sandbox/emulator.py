"""Two things that programs for phones before 2013 need, and that qemu-user leaves out."""

import re
import struct
from collections.abc import Iterator

from updater.base.sizes import KIB
from updater.device.virtual.sandbox.executable import TLS_ADDRESS
from updater.device.virtual.sandbox.process_table import memory_map
from updater.device.virtual.sandbox.seccomp import SystemCall

MEMGETINFO, MEMERASE, MEMGETBADBLOCK, ECCGETSTATS = 0x80204D01, 0x40084D02, 0x40084D0B, 0x80104D12
# Each takes the row of a btrfs ioctl that moves enough bytes in the same direction.
_ROW_OF = {
    MEMGETINFO: 0x80189439,
    MEMERASE: 0x4008941A,
    MEMGETBADBLOCK: 0x40089413,
    ECCGETSTATS: 0x80089419,
}
_HELPER_PAGE, _PAGE = 0xFFFF0000, 4 * KIB
_HELPERS_VERSION = struct.pack("<I", 5)  # the page's last word
_MOST_SEARCHED = 512 * KIB  # at the end of a mapping, where the stack and static data are
_MAPPING = re.compile(r"^([0-9a-f]+)-([0-9a-f]+) r(.)", re.MULTILINE)


def with_mtd_ioctls(qemu: bytes) -> bytes | None:
    """Makes a copy of qemu pass on the ioctls of raw flash. Returns None if it has no room.

    qemu fails each ioctl that is not in its table, whose rows start with the guest's number and the
    host's.
    """
    changed = bytearray(qemu)
    for command, unused in _ROW_OF.items():
        number = struct.pack("<I", unused)
        ends = (match.end() for match in re.finditer(re.escape(number), qemu))
        rows = [end - 8 for end in ends if qemu[end - 8 : end - 6] == number[:2]]
        if len(rows) != 1:
            return None
        struct.pack_into("<II", changed, rows[0], command, command)
    return bytes(changed)


def publish_tls_pointer(request: SystemCall) -> None:
    """Does what the kernel did for a CPU with no register for it, before ARMv6K.

    Bionic for such a CPU reads the pointer from the kernel's page of helpers, where qemu leaves 0.
    Until bionic has made its area, the unused end of the stack serves, for errno.
    """
    mappings = [
        (int(start, 16), int(end, 16), access == "w")
        for start, end, access in _MAPPING.findall(memory_map(request.pid))
    ]
    pages = (start for start, end, writable in mappings if end - start == _PAGE and not writable)
    page = next((at for at in pages if request.read(at + _PAGE - 4, 4) == _HELPERS_VERSION), None)
    if page is None:
        return
    base = page - _HELPER_PAGE
    guests = [
        (start, end) for start, end, writable in mappings if writable and base <= start < page
    ]
    areas = (area for start, end in guests for area in _tls_areas(request, start, end, base))
    stack = max(guests, key=lambda each: each[1] - each[0], default=(base, base))
    request.write(base + TLS_ADDRESS, struct.pack("<I", next(areas, stack[0] - base)))


def _tls_areas(request: SystemCall, start: int, end: int, base: int) -> Iterator[int]:
    """An area starts with its own address, that of its thread's record nearby, and errno."""
    start = max(start, end - _MOST_SEARCHED)
    words = memoryview(request.read(start, end - start)).cast("I")
    for index, address in enumerate(range(start - base, end - base - 8, 4)):
        if words[index] == address:
            distance, error = abs(words[index + 1] - address), words[index + 2]
            if 0 < distance < _PAGE and error < _PAGE:
                yield address
