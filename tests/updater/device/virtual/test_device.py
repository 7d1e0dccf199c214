import io
import json
import subprocess
import sys

import pytest

from tests.support.devices import BY_NAME
from updater.base.sizes import MIB
from updater.device.fstab import parse_fstab
from updater.device.virtual.device import STAGING, VirtualDevice
from updater.device.virtual.spec import ALWAYS_PRESENT
from updater.errors import DeviceError


@pytest.mark.parametrize(
    "location",
    [
        "boot",
        "/dev/block/by-name/boot",
        "/dev/block/bootdevice/by-name/boot",
        "/dev/block/platform/soc/1d84000.ufshc/by-name/boot",
        "/dev/block/mapper/boot",
        "/dev/block/mmcblk0p7",
        "/tmp/link-to-boot",
    ],
)
def test_a_partition_has_many_names(make_phone, location):
    phone = make_phone(fstab=parse_fstab(b"/boot emmc /dev/block/mmcblk0p7"))
    with phone.open() as device:
        device.files.symlink(BY_NAME + "boot", "/tmp/link-to-boot")
        assert device.find_partition(location) == "boot"


def test_the_fstab_of_a_real_phone_gives_its_partitions(make_phone):
    fstab = b"""
        /system_image  emmc    /dev/block/mmcblk0p9    flags=slotselect;backup=1
        /system        ext4    /dev/block/mmcblk0p9    flags=slotselect
        /boot          emmc    /dev/block/by-name/boot
        /super         emmc    /dev/block/by-name/super
        /persist       ext4    /dev/block/by-name/persist
        /protect       ext4    /emmc@protect_f
        mtd@oem        /oem    yaffs2
    """
    phone = make_phone({"system": MIB}, ab=True, super_size=8 * MIB, fstab=parse_fstab(fstab))
    with phone.open() as device:
        others = "boot_a boot_b system_a system_b super persist protect oem"
        assert device.partitions().keys() - ALWAYS_PRESENT.keys() == set(others.split())
        nodes = "/dev/block/mmcblk0p9_b", "/emmc@protect_f", "mtd@oem"
        assert [*map(device.find_partition, nodes)] == ["system_b", "protect", "oem"]


def test_an_fstab_that_knows_no_slots_is_given_them(make_phone):
    with make_phone(ab=True, fstab=parse_fstab(b"/oem ext4 /dev/block/sda3")).open() as device:
        assert device.find_partition(device.fstab.at("/oem").source("_b")) == "oem_b"


@pytest.mark.parametrize(
    ("partitions", "complaint"),
    [
        ({"super": MIB}, "with --super"),
        ({"cache": (MIB, "main")}, "cannot be a logical"),
        ({"boot": 0}, "from 1 byte to 4 TiB"),
        ({"system": (5000, "main")}, "no multiple of 4096"),
        ({"misc": 8192}, "64 KiB to hold the state of Virtual A/B"),
    ],
)
def test_a_partition_that_cannot_be_made_is_refused(make_phone, partitions, complaint):
    with pytest.raises(DeviceError, match=complaint):
        make_phone(partitions, virtual_ab=True)


def test_a_package_that_fills_the_disk_is_not_left_in_part(phone):
    with phone.open() as device:
        device.files.mounts[STAGING].volume.capacity = MIB
        with pytest.raises(OSError, match="No space"):
            device.stage_package(io.BytesIO(bytes(2 * MIB)))
        assert device.files.names(STAGING) == []
        with pytest.raises(DeviceError, match="are needed in"):
            device.scratch_file(2**60)


def test_a_missing_partition_is_named_beside_those_there_are(phone):
    with phone.open() as device, pytest.raises(DeviceError, match=r"no partition \S+/oem.*boot"):
        device.open_partition(BY_NAME + "oem")


def test_a_mount_that_changes_nothing_leaves_zeros(phone):
    assert phone.tree("/system") == {}
    assert not phone.read(BY_NAME + "system").strip(b"\0")


def test_flashing_a_partition_destroys_its_files(phone):
    phone.write("/system/old", b"x")
    phone.write(BY_NAME + "system", bytes(8192))
    assert phone.tree("/system") == {}
    assert not list(phone.folder.glob("volumes/system@*"))


def test_a_raw_copy_of_a_volume_has_files_of_its_own(make_phone):
    phone = make_phone({"system": MIB, "vendor": MIB})
    phone.write("/system/file", b"first")
    phone.write(BY_NAME + "vendor", phone.read(BY_NAME + "system"))
    assert phone.read("/vendor/file") == b"first"
    phone.write("/vendor/file", b"second")
    assert phone.read("/system/file") == b"first"


def test_garbage_does_not_mount(phone):
    phone.write(BY_NAME + "system", b"\xa5" * 8192)
    with phone.open() as device, pytest.raises(OSError, match="system"):
        device.ensure_mounted("/system")


def test_a_logical_partition_holds_files_too(make_phone):
    phone = make_phone({"system": (MIB, "main"), "vendor": (MIB, "main")})
    phone.write("/system/one", b"1")
    phone.write("/vendor/two", b"2")
    assert (list(phone.tree("/system")), list(phone.tree("/vendor"))) == (
        ["/system/one"],
        ["/vendor/two"],
    )


def test_mount_points_follow_the_running_slot(make_phone):
    phone = make_phone(ab=True)
    phone.write("/system/of-a", b"")
    with phone.open() as device:
        device.start_slot("b")
    assert phone.tree("/system") == {}
    assert phone.status()["slot"] == "b"


def test_a_second_program_is_refused_and_a_killed_one_leaves_no_lock(phone):
    holding = (
        "import pathlib, sys; from updater.device.virtual.device import VirtualDevice\n"
        "device = VirtualDevice.open(pathlib.Path(sys.argv[1])); device.ensure_mounted('/data')\n"
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding, phone.folder], **pipes) as holder:
        holder.stdout.readline()
        assert f"in use by another program (process {holder.pid})" in phone("ls", status=1).text
        holder.kill()
    with phone.open() as device:
        assert "/data" not in device.mounts()


def test_a_folder_of_format_1_opens_whole(tmp_path):
    """Written out by hand, so that it stays format 1 whatever becomes of the code."""
    volume = tmp_path / "volumes/system@0123456789ab"
    volume.mkdir(parents=True)
    (tmp_path / "partitions").mkdir()
    state = {
        "format": 1,
        "partitions": {"misc": 4096, "system": 65536},
        "aliases": {"/dev/block/mmcblk0p2": "system"},
        "properties": {"ro.product.device": "old"},
        "slot": None,
        "slot_properties": {},
        "next_properties": {},
    }
    (tmp_path / "device.json").write_text(json.dumps(state))
    (tmp_path / "recovery.fstab").write_text("/dev/block/mmcblk0p2 /system ext4 defaults defaults")
    (tmp_path / "partitions/misc.img").write_bytes(bytes(4096))
    marker = bytes(1024) + b"edify-recovery volume\nsystem@0123456789ab\n"
    (tmp_path / "partitions/system.img").write_bytes(marker.ljust(65536, b"\0"))
    (volume / "2").write_text("bytes")
    (volume / "journal").write_text(
        '\n["link", 0, "bin", 1, "directory", null, 0, 2000, 493, 0, null]'
        '\n["link", 1, "su", 2, "file", null, 0, 0, 420, 0, null]'
        '\n["link", 1, "gone", 3, "symlink", "su", 0, 0, 511, 0, null]'
        '\n["unlink", 1, "gone"]\n["set", 2, 1, 2, 3565, 192, "label"]'
    )
    with VirtualDevice.open(tmp_path) as device:
        device.ensure_mounted("/system")
        tree = dict(device.files.walk("/system"))
        assert device.files.read_bytes("/system/bin/su") == b"bytes"
        assert device.properties() == {"ro.product.device": "old"}
    su = tree["/system/bin/su"]
    assert list(tree) == ["/system/bin", "/system/bin/su"]
    assert (su.uid, su.gid, su.mode, su.capabilities, su.label) == (1, 2, 0o6755, 192, "label")
