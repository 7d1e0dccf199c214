"""Mounts, properties and the other commands of a recovery."""

import shutil
from pathlib import Path

import pytest

from tests.support.programs import ARM_PROGRAM, needs_sandbox, remarks, shell
from updater.device.program import CannotRunProgramError, Program

pytestmark = needs_sandbox


@pytest.mark.parametrize(
    "command",
    [
        "mount /system",
        "/sbin/mount -t auto /system",
        "/sbin/busybox mount /system",
        "busybox mount -o rw /system",
        "toybox mount /dev/block/by-name/system /system",
        "mount -t ext4 -o rw,noatime,barrier=1 /dev/block/bootdevice/by-name/system /system",
    ],
)
def test_a_mount_outlasts_the_program(phone, command):
    phone.write("/system/build.prop", b"here\n")
    with phone.open() as device:
        assert shell(device, f"{command}; cat /system/build.prop") == ["here"]
        assert device.mounts()["/system"] == "system"
        assert shell(device, "umount /system; ls /system") == []
        assert "/system" not in device.mounts()


def test_mounts_are_listed(device):
    device.mount("system", "/system", "ext4", "ro")
    printed = shell(device, """
        mount | grep system; grep system /proc/mounts
        mountpoint /system; busybox mountpoint -q /data || echo no
    """)  # fmt: skip
    assert printed == [
        "/dev/block/by-name/system on /system type ext4 (ro)",
        "/dev/block/by-name/system /system ext4 ro 0 0",
        "/system is a mountpoint",
        "no",
    ]


def test_a_read_only_mount_refuses_until_it_is_remounted(device):
    printed = shell(device, "mount -o ro /system; touch /system/a", status=1)
    assert printed == ["touch: /system/a: Read-only file system"]
    shell(device, "mount -o remount,rw /system; touch /system/a")
    assert device.files.exists("/system/a")


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("mount /vendor", "can't find /vendor in /etc/fstab"),
        ("mount /system; mount /system", "resource busy"),
        ("umount /system", "Invalid argument"),
        ("mount /dev/block/by-name/system /nowhere", "No such file"),
        ("mount -t ext4 /dev/block/sda9 /system", "has no partition /dev/block/sda9"),
        ("echo junk > /dev/block/by-name/system; mount /system", "holds no file system"),
        ("mount /system; mke2fs /dev/block/by-name/system", "is mounted"),
        ("setprop ro.product.device other", "read-only"),
    ],
)
def test_refusals_say_why(device, command, complaint):
    assert complaint in "\n".join(shell(device, f"({command}) && exit 9 || true"))


def test_a_bound_folder_is_seen_by_the_rest_of_the_script(phone):
    with phone.open() as device:
        shell(device, """
            mkdir /system_root && mount /dev/block/by-name/system /system_root
            mkdir /system_root/system && mount --bind /system_root/system /system
            echo program > /system/a
        """)  # fmt: skip
        device.files.write("/system/b", [b"script"])
        assert shell(device, "umount /system; ls /system; ls /system_root/system") == ["a", "b"]
    assert phone.read("/system/system/b") == b"script"


def test_a_mount_is_moved(device):
    script = "mount /system; mkdir /system_root; mount --move /system /system_root"
    assert shell(device, f"{script}; fstrim -v /system_root") == ["/system_root: 0 bytes trimmed"]
    assert [point for point in device.mounts() if "system" in point] == ["/system_root"]


def test_what_well_known_installers_do_to_a_recovery(device):
    printed = shell(device, """
        echo not random > /tmp/fixed
        mount -o bind /tmp/fixed /dev/random && cat /dev/random
        mv /etc /etc_bak && mkdir /etc && rm -rf /etc/* /etc && mv /etc_bak /etc
        mkdir /dev/tmp && mount -t tmpfs tmpfs /dev/tmp && mountpoint -q /dev/tmp
    """)  # fmt: skip
    assert printed == ["not random"]
    script = "cat /dev/random; umount -l /dev/random /dev/tmp; head -c 99 /dev/random | wc -c"
    assert shell(device, script) == ["not random", "99"]
    assert b"/system" in device.files.read_bytes("/etc/recovery.fstab")


@pytest.mark.parametrize("tool", ["mke2fs -t ext4 -b 4096", "make_ext4fs", "busybox mke2fs"])
def test_formatting(phone, tool):
    phone.write("/system/old", b"x")
    with phone.open() as device:
        shell(device, f"{tool} /dev/block/by-name/system; mount /system; touch /system/new")
    assert list(phone.tree("/system")) == ["/system/new"]


def test_what_would_not_leave_an_empty_file_system_does_not_format(phone):
    phone.write("/system/old", b"x")
    fillers = "make_ext4fs $node /tmp; mke2fs -d /tmp $node; e2fsdroid -e -f /tmp $node"
    with phone.open() as device:
        found = remarks(device, f"node=/dev/block/system; {fillers}; mke2fs -n $node")
    gaps = [subject for kind, subject, _ in found if kind == "unsupported"]
    assert gaps == ["make_ext4fs", "mke2fs", "e2fsdroid"]
    assert list(phone.tree("/system")) == ["/system/old"]


def test_properties(make_phone):
    awkward = "it's $(reboot) `x` \\n"
    with make_phone(properties={"ro.product.device": "mako", "odd": awkward}).open() as device:
        printed = shell(device, """
            getprop ro.product.device; /sbin/getprop odd; getprop absent; getprop absent default
            getprop | grep product.device; setprop sys.step 2
        """)  # fmt: skip
        assert printed == ["mako", awkward, "", "default", "[ro.product.device]: [mako]"]
        assert shell(device, "getprop sys.step") == ["2"]


def test_the_running_slot(make_phone):
    with make_phone(ab=True).open() as device:
        printed = shell(device, "mount /system; cat /proc/cmdline")
        assert "androidboot.slot_suffix=_a" in printed[0]
        assert device.mounts()["/system"] == "system_a"


@pytest.mark.parametrize(
    "interpreter", ["/sbin/sh", "/bin/sh", "/system/bin/sh", "/sbin/busybox sh", " /sbin/ash -e"]
)
def test_interpreters(device, interpreter):
    device.files.write("/tmp/a", [f'#!{interpreter}\necho "$0 $1 $(id -u) $PWD"'.encode()], 0o755)
    lines = []
    assert device.run_program(Program(["tmp/a", "two words"], lines.append)) == 0
    assert lines == ["/tmp/a two words 0 /"]


def test_programs_start_from_any_folder_and_through_symlinks(device):
    printed = shell(device, """
        mkdir -p /tmp/a/b && ln -s /tmp/a/b /tmp/link && cd /tmp/link && pwd -P
        for word in one two; do printf '#!/sbin/sh\\necho %s' $word > x; chmod +x x; ../b/x; done
        busybox --install -s /tmp/a && /tmp/a/echo three
        cd / && rm -r /tmp/a && cp /tmp/link/x /tmp/a 2>/dev/null || ln -s /sbin /tmp/a
        /tmp/a/echo four
    """)  # fmt: skip
    assert printed == ["/tmp/a/b", "one", "two", "three", "four"]


def test_a_static_program_for_this_cpu_runs(device):
    device.files.write("/tmp/busybox", [Path(shutil.which("busybox")).read_bytes()], 0o755)
    assert shell(device, "/tmp/busybox echo bundled") == ["bundled"]


def test_a_program_for_another_cpu_stops_the_script_that_starts_it(device):
    device.files.write("/sbin/busybox", [ARM_PROGRAM], 0o755)
    with pytest.raises(CannotRunProgramError, match=r"/sbin/busybox .* ARM.* --skip-programs"):
        shell(device, "touch /tmp/before; /sbin/busybox true || true; touch /tmp/after")
    assert device.files.names("/tmp") == ["before", "script.sh"]


def test_a_signal_is_told_from_an_exit_status(device):
    shell(device, "exit 137", status=137)
    shell(device, "kill -9 $$", status=-9)


def test_background_jobs_do_not_disturb_the_shell(device):
    shell(device, "for i in $(seq 150); do true & echo $i > /tmp/n; [ -f /tmp/n ]; done; wait")
    assert device.files.read_bytes("/tmp/n") == b"150\n"
