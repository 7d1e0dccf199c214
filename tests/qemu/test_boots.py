"""The ramdisk on a real kernel: an install, the wipes, and a power cut."""

import random
import re
import struct

import pytest

from tests.support.commands import run
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.qemu import POWERED_OFF, RESTARTED
from updater.base.sizes import MIB
from updater.device.logical import logical_partitions
from updater.images.super.create import create_super

pytestmark = pytest.mark.xdist_group("qemu")

BOOT_IMAGE = random.Random(1).randbytes(MIB + 123)
INSTALL = f"""
assert(getprop("ro.product.device") == "qemu", getprop("ro.serialno") == "Q 1");
format("ext4", "EMMC", "/dev/block/platform/soc/by-name/system", "0", "/system");
tune2fs("-L", "tuned", "{BY_NAME}system");
{MOUNT_SYSTEM}
package_extract_dir("system", "/system");
symlink("ping", "/system/bin/ping6");
set_metadata("/system/bin/ping", "uid", 1000, "gid", 2000, "mode", 04750,
             "capabilities", 0x2000, "selabel", "u:object_r:ping_exec:s0");
unmount("/system");
package_extract_file("boot.img", "/dev/block/vda2");
wipe_block_device("{BY_NAME}boot", "5000");

assert(update_dynamic_partitions(package_extract_file("op_list")));
format("ext4", "EMMC", map_partition("vendor"), "0", "/vendor");
mount("ext4", "EMMC", map_partition("vendor"), "/vendor");
package_extract_file("boot.img", "/vendor/blob");
unmount("/vendor");
assert(unmap_partition("vendor"));

format("f2fs", "EMMC", "{BY_NAME}metadata", "-16384", "/metadata");
mount("f2fs", "EMMC", "{BY_NAME}metadata", "/metadata");
write_value("kept on f2fs", "/metadata/note");
format("vfat", "EMMC", "{BY_NAME}firmware", "0", "/firmware");
mount("vfat", "EMMC", "{BY_NAME}firmware", "/firmware", "context=u:object_r:firmware:s0");
write_value("kept on vfat", "/firmware/note");
set_metadata("/firmware/note", "selabel", "u:object_r:firmware:s0");

mount("f2fs", "EMMC", "{BY_NAME}system", "/system");
ui_print("status ", run_program("/sbin/sh", "-c", "mount /vendor && ls /vendor/blob && exit 3"));
"""


def test_installs_what_the_bcb_asks_for(board, package):
    disk = board.disk
    entries = {
        "system/bin/ping": b"pong",
        "boot.img": BOOT_IMAGE,
        "op_list": "resize vendor 12582912\n",  # past odm, so in two extents
    }
    disk.make_ext4("cache", {"update.zip": package(INSTALL, entries)})
    with disk.editing("super") as super_partition:
        create_super(super_partition, {}, [("vendor", MIB, "default"), ("odm", MIB, "default")], 1)
    disk.ask_recovery_for("--update_package=/cache/update.zip")

    console = board.boot('androidboot.serialno="Q 1"')

    assert "Install complete" in console
    assert "the partition holds ext4, not f2fs" in console
    assert "status 768" in console
    assert RESTARTED in console
    assert disk.bcb == bytes(2048)
    assert disk.debugfs("cache", "cat /recovery/last_install").startswith(b"/cache/update.zip\n1\n")
    assert disk.read("boot").startswith(bytes(5000) + BOOT_IMAGE[5000:])
    check_system(disk)
    check_vendor(disk)
    for name, fs_type in ("metadata", "f2fs"), ("firmware", "vfat"):
        run(f"fsck.{fs_type}", "--dry-run" if fs_type == "f2fs" else "-n", disk.copy_of(name))
        assert f"kept on {fs_type}".encode() in disk.read(name)


def check_system(disk):
    assert "tuned:" in run("e2fsck", "-fn", disk.copy_of("system")).text
    assert disk.debugfs("system", "cat /bin/ping") == b"pong"
    assert b'dest: "ping"' in disk.debugfs("system", "stat /bin/ping6")
    inode = b" ".join(disk.debugfs("system", "stat /bin/ping").split())
    assert b"Mode: 04750" in inode
    assert b"User: 1000 Group: 2000" in inode
    assert b'security.selinux (24) = "u:object_r:ping_exec:s0\\000"' in inode
    assert struct.pack("<5I", 0x02000001, 0x2000, 0, 0, 0).hex(" ").encode() in inode


def check_vendor(disk):
    with disk.editing("super") as super_partition:
        extents = logical_partitions(super_partition, None)["vendor"].extents
        image = disk.path.with_name("vendor.img")
        image.write_bytes(b"".join(super_partition.read(*extent) for extent in extents))
    assert len(extents) == 2
    run("e2fsck", "-fn", image)
    assert run("debugfs", "-R", "cat /blob", image).stdout == BOOT_IMAGE


def test_wipes_data(board):
    disk = board.disk
    disk.make_ext4("userdata", {"media/photo.jpg": b"a private photo"})
    disk.make_ext4("cache", {"junk": b"junk", "recovery/last_log": b"an earlier boot"})
    disk.make_ext4("system", {"build.prop": b"untouched"})
    system = disk.read("system")
    disk.ask_recovery_for("--wipe_data", "--shutdown_after")

    console = board.boot()

    assert "Data wipe complete" in console
    assert POWERED_OFF in console
    assert disk.bcb == bytes(2048)
    assert b"a private photo" not in disk.read("userdata")
    assert f"/{48 * 256 - 4} blocks" in run("e2fsck", "-fn", disk.copy_of("userdata")).text
    assert b"junk" not in disk.debugfs("cache", "ls")
    assert disk.debugfs("cache", "cat /recovery/last_log.1") == b"an earlier boot"
    assert disk.read("system") == system


# Each start of Python is slow here, so one does two installs before the board's own boot.
INSTALL_TWO = """
import os, sys
from recovery.boot import boot
from recovery.requests import request
from recovery.ui.streams import PlainConsole
from updater.device.opening import open_device
from updater.options import RunOptions

os.remove("/sbin/mkfs.f2fs")
with open_device(None) as device:
    for path in "/cache/f2fs.zip", "/data/wipe.zip":
        boot(device, PlainConsole(sys.stdout), RunOptions(), [f"--update_package={path}"])
    request(device, sys.argv[1:])
"""


def test_a_missing_mkfs_stops_a_script_at_its_start_and_wipe_packages_erase(board, package):
    def wiping(*names):
        entries = {"recovery.wipe": "".join(f"{BY_NAME}{name}\n" for name in names)}
        entries["META-INF/com/android/metadata"] = "ota-type=BRICK\npre-device=qemu\nserialno=Q\n"
        return package(None, entries, updater=None)

    disk, in_misc = board.disk, wiping("misc", "super", "vendor", "cache")
    script = f"""
        wipe_block_device("{BY_NAME}boot", "4096");
        format("f2fs", "EMMC", "{BY_NAME}metadata", "0", "/metadata");
    """
    disk.make_ext4("cache", {"f2fs.zip": package(script)})
    disk.make_ext4("userdata", {"wipe.zip": wiping("userdata", "system")})
    with disk.editing("super") as super_partition:
        create_super(super_partition, {}, [("vendor", MIB, "default")], 1)
    for name in "boot", "system":
        disk.write(name, b"precious")
    disk.write("misc", in_misc, at=16384)
    hook = f"python3 /install.py --wipe_ab --wipe_package_size={len(in_misc)}"
    board.add_files({"/install.py": INSTALL_TWO, "/etc/recovery.d/install": hook})

    console = board.boot("androidboot.serialno=Q")

    assert "Formatting as f2fs needs mkfs.f2fs" in console
    assert disk.read("boot").startswith(b"precious")
    assert console.count("OK: Wipe complete") == 2
    erased = re.findall(r"Erasing (\w+)", console)
    assert erased == ["system", "userdata", "vendor", "cache", "super", "misc"]
    assert not any(disk.read(name).strip(b"\0") for name in erased if name != "vendor")


def test_finishes_an_install_after_a_power_cut(board, package):
    script = f"""
        {MOUNT_SYSTEM}
        package_extract_dir("first", "/system");
        write_value("not yet synced", "/system/note");
        delete("/system/old");
        ui_print("half way");
        if getprop("ro.boot.slow") then sleep(3600) endif;
        package_extract_dir("second", "/system");
        package_extract_file("boot.img", "{BY_NAME}boot");
    """
    disk, entries = board.disk, {"first/a": b"A", "second/b": b"B", "boot.img": BOOT_IMAGE}
    disk.make_ext4("system", {"old": b"old"})
    disk.make_ext4("cache", {"recovery/command": b"--update_package=/data/ota.zip\n"})
    disk.make_ext4("userdata", {"ota.zip": package(script, entries)})

    board.boot("androidboot.slow=1", cut_power_at="half way")

    assert disk.bcb.startswith(b"boot-recovery\0")
    assert b"--update_package=/data/ota.zip\n--retry_count=1\n" in disk.bcb
    assert not any(disk.read("boot"))

    console = board.boot()

    assert "Retry attempt: 1" in console
    assert "Install complete" in console
    assert disk.bcb == bytes(2048)
    assert disk.read("boot").startswith(BOOT_IMAGE)
    run("e2fsck", "-fn", disk.copy_of("system"))
    contents = [disk.debugfs("system", f"cat /{name}") for name in ("a", "b", "old")]
    assert contents == [b"A", b"B", b""]
    assert b"command" not in disk.debugfs("cache", "ls /recovery")
