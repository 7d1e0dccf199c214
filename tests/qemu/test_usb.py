"""Sideloading over USB. The real adb runs in the guest, whose dummy_hcd is both ends of a cable."""

import random

import pytest

from otatools.ramdisk.kernel_modules import KernelModules
from tests.support.commands import needs
from tests.support.devices import BY_NAME
from tests.support.qemu import RESTARTED, TIME_LIMIT
from tests.support.terminal import Terminal
from updater.base.sizes import MIB

pytestmark = [needs("adb"), pytest.mark.xdist_group("qemu")]

HOST = """
for module in /usb/*; do insmod $module 2>/dev/null; done
export ADB_MDNS=0 ADB_EMU=0
unplugged() { echo $1 >/sys/bus/usb/devices/1-0:1.0/usb1-port1/disable; }
note() { echo "$*"; sync /dev/vda7; }
is_plugged_in() { [ -e /sys/bus/usb/devices/1-1 ]; }
await_recovery() { until is_plugged_in && adb devices | grep -q sideload; do sleep 2; done; }
{
    await_recovery
    adb devices -l
    truncate -s 20M /tmp/large.zip
    adb sideload /tmp/large.zip &
    until [ $(awk '/rchar/ { print $2 }' /proc/$!/io) -gt 1000000 ]; do sleep 0.3; done
    unplugged 1
    wait $!
    note "unplugged: $?"
    unplugged 0
    await_recovery
    adb sideload /update.zip
    note "whole: $?"
    while is_plugged_in; do sleep 1; done
    note gone
    await_recovery
    adb reboot bootloader
} >/dev/vda7 2>&1 &
"""


def test_a_pulled_cable_then_an_install_then_a_reboot(board, kernel, package):
    image = random.Random(4).randbytes(MIB)
    script = f'package_extract_file("boot.img", "{BY_NAME}boot");'
    modules = KernelModules(kernel[1]).select(["dummy_hcd"], optional=[]).values()
    board.add_files(
        {
            **{f"/usb/{number}.ko": module for number, module in enumerate(modules)},
            "/etc/recovery.d/host": HOST,
            "/update.zip": package(script, {"boot.img": image}),
        }
    )
    board.disk.make_ext4("cache")
    board.disk.make_ext4("userdata")
    board.disk.ask_recovery_for("--sideload")

    with Terminal(*board.command("androidboot.serialno=Q1"), timeout=TIME_LIMIT) as screen:
        screen.wait_for("Reboot system now")
        assert "Install complete" in screen.text
        screen.wait_until(lambda: b"gone" in board.disk.read("firmware"))
        screen.choose("Apply update from ADB")
        screen.finish()

    host = " ".join(board.disk.read("firmware").rstrip(b"\0").decode().split())
    assert "Q1 sideload usb:1-1 device:qemu" in host
    assert "unplugged: 1" in host
    assert "whole: 0" in host
    log = board.disk.debugfs("cache", "cat /recovery/last_log").decode()
    assert "USB: the connection to adb was lost after" in log
    assert "of 20 MiB; nothing was installed" in log
    assert board.disk.read("boot").startswith(image)
    assert f"{RESTARTED} with command 'bootloader'".encode() in screen.output
    assert board.disk.bcb == bytes(2048)
