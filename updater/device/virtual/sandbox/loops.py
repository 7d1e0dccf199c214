"""Loop devices: a file of the device, or a part of one, as a block device.

They are listed in a file on the ramdisk, for later programs to find.
"""

import errno
import json
from dataclasses import astuple, dataclass

from updater.base.block_device import BlockDevice, ExtentDevice
from updater.device.base import Device
from updater.device.file_image import open_blocks
from updater.device.files import os_error

LOOP_MAJOR = 7
MAX_LOOPS = 256
_LIST = "/dev/.loops"


@dataclass
class Loop:
    path: str
    read_only: bool
    offset: int = 0
    size_limit: int = 0
    clears_itself: bool = False  # when it is unmounted


class Loops:
    def __init__(self, device: Device) -> None:
        self._device = device
        self.attached = self._load()

    def get(self, number: int) -> Loop:
        if number not in self.attached:
            raise os_error(errno.ENXIO, loop_name(number))
        return self.attached[number]

    def first_free(self) -> int:
        for number in range(MAX_LOOPS):
            if number not in self.attached:
                return number
        raise os_error(errno.ENOSPC, "")

    def set(self, number: int, loop: Loop) -> None:
        self.attached[number] = loop
        self._save()

    def detach(self, number: int) -> None:
        """A loop device that is mounted stays until it is unmounted."""
        self.get(number).clears_itself = True
        self.clear_unmounted()

    def clear_unmounted(self) -> None:
        mounted = set(self._device.mounts().values())
        for number, loop in list(self.attached.items()):
            if loop.clears_itself and loop_name(number) not in mounted:
                del self.attached[number]
        self._save()

    def open(self, number: int, writable: bool) -> BlockDevice:
        loop = self.get(number)
        whole = open_blocks(self._device, loop.path, writable=writable and not loop.read_only)
        rest = max(whole.size - loop.offset, 0)
        extent = min(loop.offset, whole.size), min(loop.size_limit or rest, rest)
        return ExtentDevice(loop_name(number), whole, [extent])

    def _load(self) -> dict[int, Loop]:
        try:
            rows = json.loads(self._device.files.read_bytes(_LIST))
            return {
                int(number) % MAX_LOOPS: Loop(
                    str(path), bool(ro), int(at) % 2**64, int(size) % 2**64, bool(clears)
                )
                for number, path, ro, at, size, clears in rows
            }
        except (OSError, ValueError, TypeError, OverflowError, RecursionError):
            return {}  # none yet, or a program's doing

    def _save(self) -> None:
        rows = [[number, *astuple(loop)] for number, loop in self.attached.items()]
        if rows or self._device.files.exists(_LIST):
            self._device.files.write(_LIST, [json.dumps(rows).encode()])


def loop_name(number: int) -> str:
    """The name has a colon, which no partition's has."""
    return f"loop:{number}"


def loop_node(name: str) -> str | None:
    """Returns the path of a loop device, from its name."""
    return f"/dev/block/loop{name[5:]}" if name.startswith("loop:") else None
