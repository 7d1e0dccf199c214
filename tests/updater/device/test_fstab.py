import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.device.fstab import FstabEntry, parse_fstab
from updater.errors import DeviceError

NEW = """\
# device mount_point type options flags
/dev/block/by-name/system  /      ext4  ro,barrier=1  wait,slotselect
/dev/block/mmcblk0p9       /data  f2fs  defaults      wait,length=-16384  # with a footer
/dev/block/by-name/misc    /misc  emmc  defaults      defaults
/devices/platform/usb/*    auto   auto  defaults      voldmanaged=usb:auto
"""
OLD = """\
/boot    mtd     boot
/sdcard  vfat    /dev/block/mmcblk1p1  /dev/block/mmcblk1
/data    ext4    /dev/block/mmcblk0p2  length=-16384
"""


def test_reads_the_current_format():
    system, data, misc, usb = parse_fstab(NEW.encode())
    assert (system.mount_point, system.options) == ("/system", "ro,barrier=1")
    assert system.source("_b") == "/dev/block/by-name/system_b"
    assert (data.source("_b"), data.fs_type, data.length) == (
        "/dev/block/mmcblk0p9",
        "f2fs",
        -16384,
    )
    assert [entry.is_mountable for entry in (data, misc, usb)] == [True, False, False]


def test_reads_the_old_format():
    assert list(parse_fstab(OLD.encode())) == [
        FstabEntry("boot", "/boot", "mtd"),
        FstabEntry("/dev/block/mmcblk1p1", "/sdcard", "vfat"),
        FstabEntry("/dev/block/mmcblk0p2", "/data", "ext4", flags=("length=-16384",)),
    ]


def test_reads_the_flags_of_twrp():
    (data,) = parse_fstab(b'/data ext4 data flags=slotselect;display="All; logical";length=-512')
    assert (data.flags, data.length) == (("slotselect", "length=-512"), -512)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_reads_what_windows_saves(encoding):
    saved = NEW.replace("\n", " \r\n").encode(encoding)
    assert list(parse_fstab(saved)) == list(parse_fstab(NEW.encode()))


@pytest.mark.parametrize("text", [NEW, OLD])
def test_what_it_writes_reads_the_same(text):
    fstab = parse_fstab(text.encode())
    assert list(parse_fstab(str(fstab).encode())) == list(fstab)


def test_a_path_lies_on_the_deepest_volume():
    fstab = parse_fstab(b"a /system ext4\nb /system/vendor ext4\n")
    assert fstab.holding("/system/vendor/lib").device == "b"
    assert fstab.holding("/system/vendors").device == "a"
    assert fstab.holding("/systems") is None


def test_a_bad_line_is_named():
    with pytest.raises(DeviceError, match=r"my\.fstab:2: '/system ext4' is no fstab entry"):
        parse_fstab(b"\n/system ext4\n", "my.fstab")


@given(st.integers(0, len(NEW + OLD)), st.binary(max_size=20))
def test_damage_gives_entries_or_our_error(position, noise):
    text = (NEW + OLD).encode()
    try:
        entries = list(parse_fstab(text[:position] + noise + text[position:]))
    except DeviceError:
        return
    assert all(isinstance(entry.length, int) and entry.device for entry in entries)
