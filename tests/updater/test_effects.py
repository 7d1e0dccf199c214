import pytest

from edify.parser import parse
from updater.effects import script_effects

SHA = "a" * 40


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ('mount("MTD", "system", "/system")', ["MOUNT system"]),
        ('format("ext4", "EMMC", "/dev/block/sda1", "0", "/data")', ["FORMAT /dev/block/sda1"]),
        ('package_extract_file("k", "/dev/bootimg")', ["FLASH /dev/bootimg"]),
        ('package_extract_file("k", "/dev/null")', ["EXTRACT /dev/null"]),
        ('package_extract_file("k", map_partition("odm"))', ["FLASH /dev/block/mapper/odm"]),
        ('package_extract_file("k", map_partition(getprop("p")))', ["FLASH None"]),
        ('write_raw_image("/tmp/k", "boot" + getprop("ro.boot.slot_suffix"))', ["FLASH boot"]),
        ('rename("/a", "/b")', ["DELETE_TREE /a", "CHANGE /b"]),
        (f'apply_patch("/a", "-", "{SHA}", 1, "{SHA}", "p")', ["PATCH_FILE /a"]),
        (f'apply_patch_check("MTD:boot:9:{SHA}")', ["CHECK_IMAGE boot"]),
        ('apply_patch_check("MTD:boot:nonsense")', []),
        (
            'run_program("/sbin/dd", "if=/tmp/k", "of=/dev/uboot")',
            ["RUN /sbin/dd", "FLASH /dev/uboot"],
        ),
        ('run_program("/sbin/dd", "of=/dev/uboot", "seek=1")', ["RUN /sbin/dd", "USE /dev/uboot"]),
        ('run_program("/sbin/flash_image", "boot", "k")', ["RUN /sbin/flash_image", "FLASH boot"]),
        ('run_program("/sbin/rm", "/data/app")', ["RUN /sbin/rm", "DELETE_TREE /data/app"]),
        ("mount(); format(1); rename(); apply_patch(1); run_program()", []),
    ],
)
def test_what_a_call_does(call, expected):
    found = script_effects(parse(call.encode(), "script"))
    assert [f"{effect.action.name} {effect.target}" for effect in found] == expected
