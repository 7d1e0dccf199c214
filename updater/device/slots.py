"""Which slot boots: Android's bootloader_control, 32 bytes of misc right after the BCB.

The bootloader starts the bootable slot of the highest priority. Until a slot is marked successful
each start costs it a try, and with none left it is passed over. The block lies within one sector,
so a write of it is atomic.
"""

import struct
import zlib
from dataclasses import dataclass, replace
from typing import Self

from updater.device.base import Device
from updater.device.bcb import BCB_SIZE
from updater.errors import DeviceError
from updater.images.super.metadata import SLOTS

NEW_SLOT_TRIES = 6

_OFFSET = BCB_SIZE
# The active suffix, magic, version, slot count and flags, four slots, spare bytes; then a CRC.
_LAYOUT = struct.Struct("<4sIB3s4H8s")
_CRC = struct.Struct("<I")
_MAGIC, _VERSION = 0x42414342, 1
_TOP_PRIORITY = 15


@dataclass(frozen=True)
class SlotState:
    priority: int = 0
    tries: int = 0
    successful: bool = False
    corrupted: bool = False  # dm-verity has found damage

    @property
    def bootable(self) -> bool:
        return self.priority > 0 and (self.successful or self.tries > 0) and not self.corrupted

    @classmethod
    def unpack(cls, bits: int) -> Self:
        return cls(bits & 15, bits >> 4 & 7, bool(bits & 0x80), bool(bits & 0x100))

    def pack(self) -> int:
        return self.priority | self.tries << 4 | self.successful << 7 | self.corrupted << 8


@dataclass(frozen=True)
class BootControl:
    a: SlotState
    b: SlotState
    booted: str  # the bootloader's last choice
    flags: bytes = bytes([len(SLOTS), 0, 0])  # these two are a vendor's to use, and are kept
    spare: bytes = bytes(8)

    @classmethod
    def fresh(cls, running: str) -> Self:
        good = SlotState(_TOP_PRIORITY, tries=1, successful=True)
        return cls(SlotState(), SlotState(), running)._with(running, good)

    @classmethod
    def unpack(cls, data: bytes) -> Self | None:
        """Returns None for a block that is blank or damaged."""
        fields = data[: _LAYOUT.size]
        suffix, magic, version, flags, a, b, _, _, spare = _LAYOUT.unpack(fields)
        if magic != _MAGIC or version > _VERSION or data != _with_crc(fields):
            return None
        booted = "b" if b"b" in suffix else "a"
        return cls(SlotState.unpack(a), SlotState.unpack(b), booted, flags, spare)

    def pack(self) -> bytes:
        suffix, slots = f"_{self.booted}".encode(), (self.a.pack(), self.b.pack(), 0, 0)
        return _with_crc(_LAYOUT.pack(suffix, _MAGIC, _VERSION, self.flags, *slots, self.spare))

    def __getitem__(self, slot: str) -> SlotState:
        return self.a if slot == "a" else self.b

    @property
    def active(self) -> str | None:
        """Returns the slot that boots next, if any can."""
        bootable = [slot for slot in SLOTS if self[slot].bootable]
        return max(bootable, key=lambda s: (self[s].priority, self[s].successful), default=None)

    def with_active(self, slot: str) -> Self:
        """A slot that has not proved itself gets its tries anew."""
        state, other = self[slot], self[other_slot(slot)]
        tries = state.tries if state.successful else NEW_SLOT_TRIES
        demoted = replace(other, priority=min(other.priority, _TOP_PRIORITY - 1))
        promoted = SlotState(_TOP_PRIORITY, tries, state.successful)
        return self._with(slot, promoted)._with(other_slot(slot), demoted)

    def with_successful(self, slot: str) -> Self:
        # One try is left, because Android's boot control calls a slot with none unbootable.
        return self._with(slot, SlotState(self[slot].priority or 1, tries=1, successful=True))

    def with_unbootable(self, slot: str) -> Self:
        return self._with(slot, SlotState())

    def after_starting(self, slot: str) -> Self:
        state = self[slot]
        spent = state if state.successful else replace(state, tries=state.tries - 1)
        return replace(self._with(slot, spent), booted=slot)

    def _with(self, slot: str, state: SlotState) -> Self:
        return replace(self, a=state) if slot == "a" else replace(self, b=state)


def other_slot(slot: str) -> str:
    return "b" if slot == "a" else "a"


def running_slot(device: Device) -> str:
    if device.slot not in SLOTS:
        raise DeviceError(
            "the device has no A/B slots (ro.boot.slot_suffix is not _a or _b). "
            "Make one that has with `recovery init DIR --ab`"
        )
    return device.slot


def read_boot_control(device: Device) -> BootControl:
    """A blank misc stands for a device that has only ever run its present slot."""
    running = running_slot(device)
    with device.open_partition(device.misc) as misc:
        control = BootControl.unpack(misc.read(_OFFSET, _LAYOUT.size + _CRC.size))
    return control or BootControl.fresh(running)


def write_boot_control(device: Device, control: BootControl) -> None:
    data = control.pack()
    with device.open_partition(device.misc, writable=True) as misc:
        if misc.read(_OFFSET, len(data)) != data:
            misc.write(_OFFSET, data)
        misc.sync()  # even if equal: a killed writer may have left it unsynced


def _with_crc(fields: bytes) -> bytes:
    return fields + _CRC.pack(zlib.crc32(fields))
