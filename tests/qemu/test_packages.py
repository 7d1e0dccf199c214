"""How a package reaches recovery on a real kernel, and the programs that it brings."""

import hashlib
import random

import pytest

from tests.support.commands import needs, run
from tests.support.devices import BY_NAME
from tests.support.qemu import RESTARTED, TIME_LIMIT
from tests.support.terminal import Terminal
from updater.base.sizes import MIB

pytestmark = pytest.mark.xdist_group("qemu")

SHELL_INSTALLER = b"""#!/sbin/sh
set -e
say() { echo "ui_print $*" >/proc/self/fd/$OUT; }
OUT=$2
say "sha1 $(sha1sum <"$3")"
say "props $(getprop ro.product.device) $(getprop no.such fallback) $(getprop | grep -c ro.boot)"
unzip -p "$3" boot.img >/dev/block/bootdevice/by-name/boot
mount /system
echo installed >/system/note
sleep 3600 &
"""
COMPILED_INSTALLER = r"""
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
int main(int count, char **words) {
    struct stat package;
    if (count != 4 || fstat(open(words[3], O_RDONLY), &package)) return 1;
    return dprintf(atoi(words[2]), "ui_print compiled: %ld bytes\n", (long)package.st_size) < 0;
}
"""
ARM64_PROGRAM = b"\x7fELF\x02\x01\x01".ljust(16, b"\0") + b"\x02\0\xb7\0".ljust(200, b"\0")
# From inside the board, sends a package to each new socket that listens on 127.0.0.2:7000.
ADB_HOOK = """
export ADB_MDNS=0 ADB_EMU=0
listener() { awk '$2 == "0200007F:1B58" && $4 == "0A" { print $10 }' /proc/net/tcp | grep .; }
for package in /packages/*; do
    until inode=$(listener) && [ "$inode" != "$served" ]; do sleep 1; done
    served=$inode
    adb connect 127.0.0.2:7000
    adb -s 127.0.0.2:7000 sideload $package
    adb disconnect
done >/dev/null 2>&1 &
"""


def test_runs_a_shell_installer_from_a_block_map(board, package):
    disk, image = board.disk, random.Random(2).randbytes(MIB)
    data = package(entries={"boot.img": image}, updater=SHELL_INSTALLER)
    rest = -(-len(data) // 4096) - 100
    assert len(data) % 512  # which no block device could show
    disk.write("userdata", data[: 100 * 4096], at=9000 * 4096)
    disk.write("userdata", data[100 * 4096 :], at=30 * 4096)
    block_map = f"{BY_NAME}userdata\n{len(data)} 4096\n2\n9000 9100\n30 {30 + rest}\n"
    disk.make_ext4("cache", {"recovery/block.map": block_map.encode()})
    disk.make_ext4("system")
    disk.ask_recovery_for("--update_package=@/cache/recovery/block.map")

    console = board.boot()

    assert f"sha1 {hashlib.sha1(data).hexdigest()}" in console
    assert "props qemu fallback 1" in console
    assert "Install complete" in console
    assert disk.read("boot").startswith(image)
    assert disk.debugfs("system", "cat /note") == b"installed\n"


@needs("adb", "gcc")
def test_sideloads_from_the_menu_on_a_serial_console(board, package, tmp_path):
    run("gcc", "-x", "c", "-o", tmp_path / "updater", "-", input=COMPILED_INSTALLER.encode())
    compiled = package(updater=(tmp_path / "updater").read_bytes())
    padding = random.Random(3).randbytes(6 * MIB)  # too much for /cache
    formats_its_volume = f"""
        assert(mount("ext4", "EMMC", "{BY_NAME}userdata", "/data"), unmount("/data"));
        wipe_block_device("{BY_NAME}userdata", "4096");
        assert(format("ext4", "EMMC", "{BY_NAME}userdata", "0", "/data"));
        assert(!mount("ext4", "EMMC", "{BY_NAME}userdata", "/data"));
        assert(sha1_check(package_extract_file("padding"), "{hashlib.sha1(padding).hexdigest()}"));
        reboot_now("/misc", "recovery");
    """
    board.add_files(
        {
            "/etc/recovery.d/adb": ADB_HOOK,
            "/packages/1": package(updater=ARM64_PROGRAM),
            "/packages/2": compiled,
            "/packages/3": package(formats_its_volume, {"padding": padding}),
        }
    )
    board.disk.make_ext4("cache")
    board.disk.make_ext4("userdata", {"photo": b"private"})

    command = board.command("androidboot.recovery.sideload.listen=127.0.0.2:7000")
    with Terminal(*command, timeout=TIME_LIMIT) as screen:
        screen.choose("Apply update from ADB")
        screen.wait_for("AArch64", "x86-64", "Reboot system now")
        screen.choose("Apply update from ADB")
        screen.wait_for(f"compiled: {len(compiled)} bytes", "Reboot system now")
        screen.choose("Apply update from ADB")
        screen.finish()

    assert f"{RESTARTED} with command 'recovery'".encode() in screen.output
    log = board.disk.debugfs("cache", "cat /recovery/last_log")
    assert b"cannot be formatted or overwritten" in log
    assert b"formatted only once the script has ended" in log
    assert b"photo" not in board.disk.debugfs("userdata", "ls")
    run("e2fsck", "-fn", board.disk.copy_of("userdata"))


def test_the_main_system_hands_a_package_to_recovery(board, package):
    data, recovery = package('ui_print("staged");', updater=ARM64_PROGRAM), board.ramdisk
    main_system = """
        mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs devtmpfs /dev
        . /etc/recovery-ramdisk && rm /etc/recovery-ramdisk
        for module in $MODULES; do insmod /lib/modules/$module.ko; done
        recovery install /ota.zip || poweroff -f
    """
    inittab = "::once:/bin/sh /main\n::shutdown:/bin/echo init shuts down\n"
    board.add_files({"/etc/inittab": inittab, "/main": main_system, "/ota.zip": data})
    board.disk.make_ext4("cache")

    console = board.boot("rdinit=/sbin/init")

    assert "init shuts down" in console
    assert b"--update_package=/cache/recovery/staged.zip\n" in board.disk.bcb
    assert board.disk.debugfs("cache", "cat /recovery/staged.zip") == data

    board.ramdisk = recovery
    console = board.boot("androidboot.recovery.builtin_updater=true")

    assert "Install complete" in console
    assert b"staged.zip" not in board.disk.debugfs("cache", "ls /recovery")
