import pytest

from tests.support.devices import BY_NAME
from updater.base.block_device import ExtentDevice
from updater.base.sizes import MIB
from updater.errors import DeviceError


def test_a_partition_keeps_its_size_and_reads_zeros_where_erased(phone):
    with phone.open() as device, device.open_partition("boot", writable=True) as boot:
        boot.write(10, b"abcdef")
        boot.discard(11, 2)
        with pytest.raises(DeviceError, match="partition boot, which has 1048576 bytes"):
            boot.write(MIB - 1, b"ab")
    assert phone.read(BY_NAME + "boot") == (bytes(10) + b"a\0\0def").ljust(MIB, b"\0")


def test_a_partition_opened_for_reading_refuses_writes(phone):
    with phone.open() as device, device.open_partition("boot") as boot:
        with pytest.raises(OSError, match="reading only"):
            boot.write(0, b"x")
        assert boot.read(0, 1) == b"\0"


def test_extents_join_end_to_end(phone):
    with phone.open() as device:
        base = device.open_partition("boot", writable=True)
        with ExtentDevice("joined", base, [(20, 3), (0, 2), (10, 4)]) as joined:
            joined.write(1, b"ABCDEFG")
            joined.zero(4, 2)
            assert joined.read(0, joined.size) == b"\0ABC\0\0FG\0"
            assert (base.read(20, 3), base.read(0, 2), base.read(10, 4)) == (
                b"\0AB",
                b"C\0",
                b"\0FG\0",
            )
