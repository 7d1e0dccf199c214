"""The bootloader control block: the first 2048 bytes of misc.

command[32] status[32] recovery[768] stage[32] reserved[1184], each a NUL-terminated string. The
bootloader starts recovery while `command` is "boot-recovery"; `recovery` holds the word "recovery"
and then one argument a line.

The arguments span two sectors, which a power cut can part. So `write_bcb` never lets the first
sector, which makes the block count, be on disk before the rest that it goes with.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from edify.text import to_bytes, to_text
from updater.base.sizes import SECTOR_SIZE
from updater.device.base import Device
from updater.errors import DeviceError

BCB_SIZE = 2048
BOOT_RECOVERY = "boot-recovery"
MAX_ARGUMENTS_SIZE = 767
MAX_STAGE_SIZE = 31
_LAYOUT = struct.Struct("32s32s768s32s1184s")
_ARGUMENTS_IN_SECTOR = SECTOR_SIZE - 64


@dataclass(frozen=True)
class Bcb:
    command: str = ""
    status: str = ""
    recovery: str = ""
    stage: str = ""
    reserved: bytes = bytes(1184)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        *fields, reserved = _LAYOUT.unpack(data)
        command, status, recovery, stage = map(_string, fields)
        return cls(command, status, recovery, stage, reserved)

    def pack(self) -> bytes:
        fields = self.command, self.status, self.recovery, self.stage
        return _LAYOUT.pack(*map(to_bytes, fields), self.reserved)

    @property
    def arguments(self) -> list[str]:
        first, *rest = (line.strip() for line in self.recovery.split("\n"))
        return [line for line in rest if line] if first == "recovery" else []

    def asking_recovery_for(self, arguments: Sequence[str]) -> Self:
        for argument in arguments:
            if any(character in argument for character in "\n\r\0"):
                raise DeviceError(f"the BCB cannot hold {argument!r}: it has a line break or NUL")
        text = "".join(f"{line}\n" for line in ("recovery", *arguments))
        if (size := len(to_bytes(text))) > MAX_ARGUMENTS_SIZE:
            raise DeviceError(
                f"the arguments are too long for the BCB: {size} bytes, and it holds "
                f"{MAX_ARGUMENTS_SIZE}; shorten the package's path or the reason"
            )
        return replace(self, command=BOOT_RECOVERY, recovery=text)

    def at_stage(self, stage: str) -> Self:
        return replace(self, stage=to_text(to_bytes(stage)[:MAX_STAGE_SIZE]))


def read_bcb(device: Device, partition: str | None = None) -> Bcb:
    with device.open_partition(partition or device.misc) as misc:
        return Bcb.unpack(misc.read(0, BCB_SIZE))


def write_bcb(device: Device, bcb: Bcb, partition: str | None = None) -> None:
    with device.open_partition(partition or device.misc, writable=True) as misc:
        old, new = misc.read(0, BCB_SIZE), bcb.pack()
        steps = [(0, SECTOR_SIZE), (SECTOR_SIZE, BCB_SIZE)]
        if bcb.command and _needs_the_rest(bcb, Bcb.unpack(old)):
            steps.reverse()
        for start, end in steps:
            if old[start:end] != new[start:end]:
                misc.write(start, new[start:end])
                misc.sync()


def _needs_the_rest(new: Bcb, old: Bcb) -> bool:
    """Tells whether the first sector needs the others, and so must be written after them."""
    return new.stage != old.stage or len(to_bytes(new.recovery)) >= _ARGUMENTS_IN_SECTOR


def _string(field: bytes) -> str:
    # Erased flash reads as 0xff.
    return "" if field.startswith(b"\xff") else to_text(field.split(b"\0")[0])
