"""What the Linux device reads from /sys, /proc and its ramdisk, over folders that imitate them."""

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.device.fstab import parse_fstab
from updater.device.linux.battery import battery_problem
from updater.device.linux.disks import Disks
from updater.device.linux.identity import read_properties, read_trust_stores
from updater.device.linux.packages import available_memory


def fill(root, files):
    for path, text in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(text if isinstance(text, bytes) else f"{text}\n".encode())
    return root


def add_disk(root, name, labels, *, bus="soc/mmc", kind="MMC"):
    disk = root / "sys/devices/platform" / bus / "block" / name
    fill(disk, {"uevent": "DEVTYPE=disk", "size": 4096, "removable": 0, "device/type": kind})
    folders = [disk]
    for number, label in enumerate(labels, 1):
        event = "DEVTYPE=partition" + (f"\nPARTNAME={label}" if label else "")
        folders.append(fill(disk / f"{name}p{number}", {"uevent": event, "size": 8 * number}))
    (root / "sys/class/block").mkdir(parents=True, exist_ok=True)
    for folder in folders:
        (root / "sys/class/block" / folder.name).symlink_to(folder)


def names(disks):
    return {name: node.kernel_name for name, node in disks.by_name().items()}


def test_partitions_go_by_gpt_name_then_mount_point_then_kernel_name(tmp_path):
    add_disk(tmp_path, "mmcblk0", ["boot", "", "", "../EFI System"])
    add_disk(tmp_path, "dm-0", [])
    disks = Disks(tmp_path, parse_fstab(b"/data ext4 /dev/block/mmcblk0p2"))

    assert names(disks) == {
        "boot": "mmcblk0p1",
        "userdata": "mmcblk0p2",
        "mmcblk0p3": "mmcblk0p3",
        "_._EFI_System": "mmcblk0p4",
        "mmcblk0": "mmcblk0",
    }
    assert disks.by_name()["userdata"].size == 16 * 512
    for path in "/dev/block/mmcblk0p1", "/dev/mmcblk0p1", "PARTLABEL=boot":
        assert disks.name_of(path) == "boot"
    assert disks.name_of("/tmp/mmcblk0p1") is None


def test_a_card_does_not_take_a_name_unless_it_is_the_boot_device(tmp_path):
    add_disk(tmp_path, "mmcblk0", ["boot"], bus="soc/slot", kind="SD")
    add_disk(tmp_path, "mmcblk1", ["boot"])

    assert names(Disks(tmp_path, parse_fstab(b"")))["boot"] == "mmcblk1p1"
    assert names(Disks(tmp_path, parse_fstab(b""), ["soc/slot"]))["boot"] == "mmcblk0p1"


def test_a_disk_that_comes_late_is_found(tmp_path):
    disks = Disks(tmp_path, parse_fstab(b""))
    assert names(disks) == {}
    add_disk(tmp_path, "mmcblk0", ["misc"])
    assert "misc" in names(disks)


def test_links_are_made_and_those_of_others_are_obeyed(tmp_path):
    add_disk(tmp_path, "mmcblk0", ["boot", "spare"])
    block = tmp_path / "dev/block"
    (block / "by-name").mkdir(parents=True)
    (block / "by-name/misc").symlink_to("../mmcblk0p2")
    disks = Disks(tmp_path, parse_fstab(b"/boot emmc /dev/block/platform/omap/by-name/boot"))

    disks.make_links()

    assert names(disks)["misc"] == "mmcblk0p2"
    assert os.readlink(block / "by-name/misc") == "../mmcblk0p2"
    assert os.readlink(block / "by-name/boot") == os.readlink(block / "mmcblk0p1")
    assert os.readlink(block / "platform/omap/by-name") == "/dev/block/by-name"


@pytest.mark.parametrize(
    ("battery", "needed"),
    [
        ({"status": "Discharging", "capacity": 19}, "20% needed without a charger"),
        ({"status": "Discharging", "capacity": 20}, None),
        ({"status": "Not charging", "capacity": 15}, "20% needed"),
        ({"status": "Charging", "capacity": 14}, "15% needed with a charger"),
        ({"status": "Charging", "capacity": 15}, None),
        ({"status": "Unknown", "capacity": 15}, None),
        ({"status": "Discharging", "energy_now": 100, "energy_full": 1000}, "has 10%"),
        ({"status": "Discharging"}, None),
        ({"status": "Discharging", "capacity": 0, "present": 0}, None),
        ({"status": "Discharging", "capacity": 1, "scope": "Device"}, None),
    ],
)
def test_battery_thresholds(tmp_path, battery, needed):
    fill(tmp_path / "battery", {"type": "Battery", **battery})
    fill(tmp_path / "usb", {"type": "USB", "capacity": 100})
    problem = battery_problem(tmp_path)
    assert needed in problem if needed else problem is None


def test_the_command_line_outranks_bootconfig_which_outranks_files(tmp_path):
    files = {
        "default.prop": "ro.product.device=board\r\nro.hardware=file\r\nro.recovery.ui=full",
        "proc/bootconfig": 'androidboot.hardware = "config"\nandroidboot.slot = "a"\n'
        'androidboot.boot_devices = "soc/a", "soc/b"\nandroidboot.note = \'say "hi"\'',
        "proc/cmdline": 'quiet androidboot.slot=b androidboot.serialno="A 1" androidboot.slot=c '
        "androidboot.recovery.ui=plain",
    }
    properties = read_properties(fill(tmp_path, files))
    assert properties.items() >= {
        ("ro.product.device", "board"),
        ("ro.hardware", "config"),
        ("ro.boot.boot_devices", "soc/a,soc/b"),
        ("ro.boot.note", 'say "hi"'),
        ("ro.boot.slot_suffix", "_b"),
        ("ro.serialno", "A 1"),
        ("ro.recovery.ui", "plain"),
    }


@given(st.binary(), st.binary())
def test_no_command_line_is_an_error(tmp_path, command_line, bootconfig):
    files = {"proc/cmdline": b"androidboot.a=1 " + command_line, "proc/bootconfig": bootconfig}
    assert read_properties(fill(tmp_path, files))["ro.boot.a"] == "1"


def test_recovery_does_not_believe_a_mounted_system(tmp_path):
    of_system = {"system/build.prop": "ro.build.id=X", "system/etc/security/otacerts.zip": "zip"}
    fill(tmp_path, {"res/keys": "old", "res/keys.d/1": "new", **of_system})
    assert read_properties(tmp_path) == {"ro.build.id": "X"}
    assert len(read_trust_stores(tmp_path)) == 3

    fill(tmp_path, {"etc/recovery-ramdisk": ""})
    assert read_properties(tmp_path) == {}
    assert read_trust_stores(tmp_path) == {"/res/keys": b"old\n", "/res/keys.d/1": b"new\n"}


def test_available_memory():
    assert available_memory("MemFree:  1 kB\n\nMemAvailable:   2048 kB\n") == 2 << 20
    assert available_memory("MemFree:  1 kB\n") == 0
