import struct
import zlib

from hypothesis import given
from hypothesis import strategies as st

from tests.support.devices import BY_NAME
from tests.support.payloads import ab_phone, boot_control
from updater.device.slots import BootControl, SlotState, write_boot_control


def test_the_block_has_androids_layout(make_phone):
    phone = ab_phone(make_phone)
    with phone.open() as device:
        write_boot_control(device, BootControl.fresh("a").with_active("b"))
    fields = b"_a\0\0BCAB\x01\x02\0\0" + bytes([0x9E, 0, 0x6F, 0]) + bytes(12)
    assert phone.read(BY_NAME + "misc")[2048:2080] == fields + struct.pack("<I", zlib.crc32(fields))


def test_a_blank_or_damaged_block_is_a_fresh_device(make_phone):
    phone = ab_phone(make_phone)
    assert boot_control(phone) == BootControl.fresh("a")
    block = BootControl.fresh("a").with_active("b").pack()
    phone.write(BY_NAME + "misc", bytes(2048) + block[:-1] + bytes([block[-1] ^ 1]))
    control = boot_control(phone)
    assert (control.active, control.a.successful, control.b.bootable) == ("a", True, False)


def test_a_corrupted_slot_is_passed_over():
    assert BootControl(SlotState(14, 1, True), SlotState(15, 1, True, True), "b").active == "a"


@given(st.binary(min_size=28, max_size=28))
def test_any_block_reads_and_keeps_a_vendors_bytes(noise):
    fields = noise[:4] + b"BCAB\x01" + noise[9:]
    control = BootControl.unpack(fields + struct.pack("<I", zlib.crc32(fields)))
    packed = control.with_active("b").pack()
    assert (packed[9:12], packed[20:28]) == (fields[9:12], fields[20:28])
    assert BootControl.unpack(packed).active == "b"
