"""Snapshots on real block devices: writing, mounting and merging them, a wipe and a sideload."""

import pytest

from tests.support.builds import as_lines
from tests.support.commands import needs, run
from tests.support.images import ext4_image
from tests.support.payloads import BLOCK, PROPERTIES, full, noise
from tests.support.qemu import Disk
from tests.support.virtual_ab import OLD, compressed, moved, snapshot_payload
from updater.base.block_device import ExtentDevice
from updater.base.sizes import MIB
from updater.device.logical import logical_partitions
from updater.device.slots import BootControl
from updater.images.super.create import create_super

pytestmark = [pytest.mark.xdist_group("qemu"), needs("adb")]

SIZES = {"misc": 1, "cache": 8, "userdata": 24, "metadata": 8, "super": 3}
FSTAB = "".join(
    f"/dev/block/by-name/{name} /{name.removeprefix('user')} ext4 defaults wait\n"
    for name in ("cache", "userdata", "metadata")
)
# Tries an update before and after the property is set. It has no daemon, which is slow to start.
APPLY = """
import sys
from updater.device.opening import open_device
from updater.engine.request import Request
from updater.engine.update import apply_request

CAN_BOOT = "ro.recovery.boots_snapshots_from=super,data\\n"
for _ in range(2):
    with open_device(None) as device:
        print(apply_request(device, Request(sys.argv[1])))
    with open("/default.prop", "a") as properties:
        properties.write(CAN_BOOT)
"""
# No main system is here to boot, so the shell plays it, and changes the slot as a reboot would.
UPDATE_AND_WIPE = """
    python3 /apply.py /first.zip
    echo "in /data:" $(ls /data/gsi/ota)
    echo ro.boot.slot_suffix=_b >>/default.prop
"""
UPDATE_AND_SIDELOAD = """
    python3 /apply.py /second.zip
    echo ro.boot.slot_suffix=_a >>/default.prop
    export ADB_MDNS=0 ADB_EMU=0
    (
        until grep -q '0200007F:1B58 00000000:0000 0A' /proc/net/tcp; do sleep 1; done
        adb connect 127.0.0.2:7000
        adb -s 127.0.0.2:7000 sideload /third.zip
    ) >/dev/null 2>&1 &
"""


def start(board, slot, hook, *parameters):
    properties = PROPERTIES | {"ro.virtual_ab.enabled": "true", "ro.boot.slot_suffix": f"_{slot}"}
    board.add_files({"/default.prop": as_lines(properties), "/etc/recovery.d/update": hook})
    return board.boot(*parameters)


def assert_only_slot(disk, slot, payload):
    misc = disk.read("misc")
    control = BootControl.unpack(misc[2048:2080])
    assert (control.active, control.a.bootable, misc[32768 + 5]) == (slot, False, 0)
    with disk.editing("super") as super_partition:
        found = logical_partitions(super_partition, slot)
        for part in payload.parts:
            stored = ExtentDevice(part.name, super_partition, found[f"{part.name}_{slot}"].extents)
            assert stored.read(0, stored.size) == part.new


def test_an_update_is_merged_before_a_wipe_and_before_a_sideload(board, release_key, tmp_path):
    board.disk = disk = Disk(tmp_path / "ab.img", SIZES)
    for name in "cache", "metadata":
        disk.make_ext4(name)
    disk.make_ext4("userdata", {"photo": b"private"})
    with disk.editing("super") as super_partition:
        logical = [("system_a", 64 * BLOCK, "main_a"), ("vendor_a", 64 * BLOCK, "main_a")]
        create_super(super_partition, {"main_a": 0}, logical, 2)
        [(offset, _)] = logical_partitions(super_partition, "a")["vendor_a"].extents
        super_partition.write(offset, OLD["vendor"])
    (tree := tmp_path / "tree").mkdir()
    (tree / "postinst").write_text("#!/bin/sh\necho ran from a snapshot >/dev/console\n")
    (tree / "postinst").chmod(0o755)
    image = ext4_image(tmp_path / "system.img", tree, size="2M").read_bytes()

    def payload(*parts):
        return snapshot_payload(release_key, *parts, limit=0, settings=compressed())

    vendor = moved("vendor", OLD["vendor"], [(0, 1), (0, 40)])
    first = payload(full("system", image, step=512, run_postinstall=True), vendor)
    second = payload(moved("vendor", vendor.new, [(20, 21), (0, 20)]))
    third = payload(full("system", noise(2 * MIB // BLOCK), step=512))
    board.add_files(
        {
            "/etc/recovery.fstab": FSTAB,
            "/apply.py": APPLY,
            "/first.zip": first.zip(tmp_path / "1.zip", POWERWASH="1").read_bytes(),
            "/second.zip": second.zip(tmp_path / "2.zip").read_bytes(),
            "/third.zip": third.zip(tmp_path / "3.zip", POWERWASH="1").read_bytes(),
        }
    )

    console = start(board, "a", UPDATE_AND_WIPE)

    assert "nothing says that this device's main system can boot from snapshots" in console
    assert "ran from a snapshot" in console
    assert "vendor_b-cow-img.img" in console
    assert console.index("Merging the snapshots of slot b") < console.index("Formatting /data")
    assert b"photo" not in disk.debugfs("userdata", "ls")
    assert_only_slot(disk, "b", first)

    disk.ask_recovery_for("--sideload_auto_reboot")
    listen = "androidboot.recovery.sideload.listen=127.0.0.2:7000"
    console = start(board, "b", UPDATE_AND_SIDELOAD, listen)

    steps = "Merging the last update's snapshots", "There is no way back", "Step 1/3"
    steps += ("Formatting /cache",)  # which held the package
    assert sorted(steps, key=console.index) == list(steps)
    assert "Install complete" in console
    assert_only_slot(disk, "b", third)
    run("e2fsck", "-fn", disk.copy_of("metadata"))
