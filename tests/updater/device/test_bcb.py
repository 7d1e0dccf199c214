import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.devices import BY_NAME
from updater.device.bcb import BCB_SIZE, Bcb, read_bcb, write_bcb
from updater.errors import DeviceError


def test_the_layout_is_androids(phone):
    phone.write(BY_NAME + "misc", b"\xaa" * 4096)
    with phone.open() as device:
        write_bcb(device, Bcb().asking_recovery_for(["--wipe_data"]).at_stage("2/3"))
    misc = phone.read(BY_NAME + "misc")
    fields = b"boot-recovery", b"", b"recovery\n--wipe_data\n", b"2/3"
    assert misc[:BCB_SIZE] == struct.pack("32s32s768s32s1184x", *fields)
    assert misc[BCB_SIZE:4096] == b"\xaa" * 2048


def test_erased_flash_asks_for_nothing(phone):
    phone.write(BY_NAME + "misc", b"\xff" * BCB_SIZE)
    with phone.open() as device:
        bcb = read_bcb(device)
    assert (bcb.command, bcb.arguments, bcb.stage) == ("", [], "")


def test_arguments_need_their_first_line():
    assert Bcb(recovery="--wipe_data\n").arguments == []
    assert Bcb(recovery="recovery\r\n\n--wipe_data\r\n").arguments == ["--wipe_data"]


def test_arguments_fill_the_field_but_for_its_nul():
    longest = "x" * (767 - len("recovery\n\n"))
    assert Bcb.unpack(Bcb().asking_recovery_for([longest]).pack()).arguments == [longest]
    with pytest.raises(DeviceError, match="too long for the BCB: 768 bytes"):
        Bcb().asking_recovery_for([longest + "x"])


def test_an_argument_cannot_smuggle_in_another():
    with pytest.raises(DeviceError, match="line break"):
        Bcb().asking_recovery_for(["--reason=x\n--wipe_data"])


@given(st.binary(max_size=900), st.integers(0, 900))
def test_any_bytes_read_as_a_block_that_writes_back_the_same(noise, offset):
    bcb = Bcb.unpack((bytes(offset) + noise).ljust(BCB_SIZE, b"\0"))
    assert Bcb.unpack(bcb.pack()) == bcb
    assert all(bcb.arguments)
