"""The screen, volume, file, image, property and boot functions, through scripts."""

import hashlib

import pytest

from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from updater.base.sizes import KIB, MIB
from updater.device.bcb import read_bcb
from updater.pipe import Verb

SYSTEM, BOOT, MISC = (f'"{BY_NAME}{name}"' for name in ("system", "boot", "misc"))
SHA1 = hashlib.sha1(b"text").hexdigest()


def value_of(phone, expression, before="", entries=()):
    run = phone.run_script(f'{before} ui_print("[" + ({expression}) + "]");', entries)
    assert run.status == 0, run.explanation
    return run.printed[-1][1:-1]


@pytest.mark.parametrize(
    ("expression", "result"),
    [
        ('ui_print("a", "b")', "ab"),
        ("ui_print()", ""),
        ('show_progress(1.5, "-3")', "1.5"),
        ("set_progress(0.50)", "0.50"),
        ('mount("MTD", "system", "/system")', "/system"),
        (f'mount("ext4", "EMMC", {SYSTEM}, "/mnt/system")', "/mnt/system"),
        (f'mount("ext4", "EMMC", {SYSTEM}, "/system", "ro,noatime")', "/system"),
        ('mount("ext4", "EMMC", "/dev/block/by-name/none", "/x")', ""),
        (f'mount("ext4", "EMMC", "{BY_NAME}cache", "/cache")', ""),
        ('is_mounted("/cache") + is_mounted("/system")', "/cache"),
        ('unmount("/cache") + unmount("/cache")', "/cache"),
        ('format("MTD", "system")', "system"),
        ('format("yaffs2", "MTD", "userdata")', "userdata"),
        ('format("ext4", "EMMC", "system", "-4096")', "system"),
        ('format("f2fs", "EMMC", "system", "0", "/system")', "system"),
        ('format("ext4", "EMMC", "system", "99999999999", "/system")', ""),
        ('format("zfs", "EMMC", "system", "0", "/system")', ""),
        (f'tune2fs("-O", "has_journal", {SYSTEM})', "t"),
        (f"wipe_block_device({BOOT}, 4096)", "t"),
        (f"wipe_block_device({BOOT}, {2 * MIB})", ""),
        ("wipe_cache() + enable_reboot()", "tt"),
        ('package_extract_file("entry", "/tmp/a") + read_file("/tmp/a")', "ttext"),
        ('package_extract_file("entry", "/tmp/no/folder")', ""),
        ('package_extract_file("missing", "/tmp/a")', ""),
        ('package_extract_file("entry", "/dev/block/by-name/none")', ""),
        ('package_extract_dir("/dir", "/tmp") + package_extract_dir("", "tmp")', ""),
        ('package_extract_dir("none", "/tmp") + package_extract_file("entry", "/dev/null")', "tt"),
        (f"sha1_check(read_file({BOOT}))", hashlib.sha1(bytes(MIB)).hexdigest()),
        ('set_metadata("/tmp", "uid", "root", "colour", "red")', ""),
        ('write_value("1", "/tmp/a") + write_value("1", "/sys/none")', "t"),
        ('read_file("/tmp/none")', ""),
        ('write_value("1", "/tmp/a") + delete("/tmp/a", "/tmp/none", "/etc")', "t1"),
        ('delete_recursive("/etc", "/none")', "1"),
        ('sha1_check(package_extract_file("entry"))', SHA1),
        (f'sha1_check(package_extract_file("entry"), "00", "{SHA1.upper()}")', SHA1.upper()),
        (f'sha1_check(read_file("/tmp/none"), "{SHA1}")', ""),
        ('getprop("ro.product.device") + getprop("none")', "virtual"),
        ('file_getprop("/default.prop", "ro.product.device")', "virtual"),
        ('add_slot_suffix("boot")', "boot"),
        (f'set_stage({MISC}, "{"9" * 40}"); get_stage({MISC})', "9" * 31),
        ('retouch_binaries("/default.prop", "00") + undo_retouch_binaries()', "tt"),
    ],
)
def test_results(phone, expression, result):
    assert value_of(phone, expression, entries={"entry": "text"}) == result


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ('mount("ext4", "EMMC", "", "/system")', "location argument to mount() can't be empty"),
        ('mount("ext4")', "mount() expects 3-5 args, got 1"),
        ('show_progress("half", 0)', "failed to parse double in half"),
        ('format("ext4", "EMMC", "system", "big")', "failed to parse int in big"),
        ('package_extract_file("Entry")', "no Entry in package"),
        ('rename("/tmp/none", "/tmp/b")', "Rename of /tmp/none to /tmp/b failed"),
        ('symlink("a", "/tmp")', "Failed to create 1 symlink(s)"),
        ('set_perm(0, 0, 0644, "/none")', "set_perm: some changes failed"),
        ('set_perm(0, 0, 0689, "/tmp")', '"0689" not a valid mode'),
        ('set_metadata("/none", "uid", 0)', 'Error on lstat of "/none"'),
        ('set_metadata("/tmp", "uid")', "expects an odd number of arguments"),
        ('file_getprop("/system/build.prop", "a")', "/system is not mounted"),
        ('write_raw_image("", "boot")', "file argument to write_raw_image can't be empty"),
        ('write_raw_image("/tmp/a", "")', "partition argument to write_raw_image can't be empty"),
        ('write_value("1", "")', "Filename cannot be empty"),
        (f'wipe_block_device({BOOT}, "-1")', 'can\'t parse "-1" as byte count'),
        ('patch_partition_check("EMMC:boot:x", "")', 'Failed to parse target "EMMC:boot:x"'),
        ('apply_patch("/a", "-", "00", 1, "00")', "expected at least 6 args"),
        ('assert(block_image_verify("boot", "text", "a", "b"))', "must be blob"),
        ('retouch_binaries("/none", "00")', "Failed to retouch '/none'"),
        ('tune2fs("-j", "/dev/block/none")', "no partition /dev/block/none"),
    ],
)
def test_aborts(phone, script, message):
    run = phone.run_script(script, {"entry": "text"})
    assert run.status == 7
    assert message in run.explanation


@pytest.mark.parametrize(
    "script",
    [
        f'package_extract_file("boot.img", {BOOT})',
        'write_raw_image(package_extract_file("boot.img"), "boot")',
        f'package_extract_file("boot.img", "/tmp/b"); write_raw_image("/tmp/b", {BOOT})',
        'package_extract_file("boot.img", "/tmp/b"); write_raw_image(read_file("/tmp/b"), "boot")',
        'write_firmware_image("PACKAGE:boot.img", "boot")',
        'package_extract_file("boot.img", "/tmp/b"); write_firmware_image("/tmp/b", "boot")',
    ],
)
def test_an_image_is_written_over_the_start_of_its_partition(phone, script):
    phone.write(BY_NAME + "boot", b"o" * MIB)
    assert phone.run_script(f"assert({script})", {"boot.img": "new"}).status == 0
    assert phone.read(BY_NAME + "boot") == b"new".ljust(MIB, b"o")


def test_an_image_that_is_too_large_writes_nothing(phone):
    script = f'assert(package_extract_file("big", {BOOT}))'
    run = phone.run_script(script, {"big": b"x" * (MIB + 1)})
    assert "big has 1048577 bytes (1 MiB) and does not fit in partition boot" in run.explanation
    assert phone.read(BY_NAME + "boot") == bytes(MIB)


def test_a_folder_is_extracted_as_a_phone_does_it(phone):
    entries = {"system/a/b": "1", "system/empty/": "", "systems/c": "2", "system/../../up": "3"}
    phone.run_script(MOUNT_SYSTEM + 'package_extract_dir("system", "/system/")', entries)
    modes = {path: info.mode for path, info in phone.tree("/system").items()}
    assert modes == {"/system/a": 0o755, "/system/a/b": 0o644}
    assert phone.read("/up") == b"3"


def test_format_empties_a_volume(phone):
    phone.write("/system/old", b"x")
    phone.run_script(f'format("ext4", "EMMC", {SYSTEM}, 0, "/system")')
    assert phone.tree("/system") == {}


def test_rename_makes_parents_and_can_be_repeated(phone):
    phone.write("/system/app/A.apk", b"app")
    rename = 'rename("system/app/A.apk", "system/priv-app/A/A.apk");'
    assert phone.run_script(MOUNT_SYSTEM + rename * 2).status == 0
    assert phone.read("/system/priv-app/A/A.apk") == b"app"


def test_permissions(phone):
    for name in "su", "ping", "decimal":
        phone.write(f"/system/bin/{name}", b"")
    run = phone.run_script(
        MOUNT_SYSTEM
        + """
        symlink("su", "/system/bin/link");
        set_perm_recursive(1, 2, 0751, 0640, "/system/bin", "/system/none");
        set_perm(0, 0x7d0, 06755, "/system/bin/link");
        set_perm(0, 0, 6755, "/system/bin/decimal");
        set_metadata_recursive("/system/bin", "selabel", "u:object_r:x:s0");
        set_metadata("/system/bin/ping", "capabilities", 0x2000, "mode", 02750, "gid", 3003);
        """
    )
    tree = phone.tree("/system")
    found = {path[12:]: (i.uid, i.gid, i.mode, i.capabilities) for path, i in tree.items()}
    assert found == {
        "": (1, 2, 0o751, 0),
        "su": (0, 2000, 0o6755, 0),
        "link": (0, 0, 0o777, 0),
        "decimal": (0, 0, 6755 & 0o7777, 0),
        "ping": (1, 3003, 0o2750, 0x2000),
    }
    assert {info.label for info in tree.values()} == {"u:object_r:x:s0"}
    assert "/system/none" in run.warnings[0]


@pytest.mark.parametrize(
    ("saved", "warned"),
    [(b" a = 1 \r\na=2\r\n", False), (b"\xef\xbb\xbfa=1", True), ("a=1".encode("utf-16"), True)],
)
def test_file_getprop_reads_any_text_and_says_what_a_phone_would_not(phone, saved, warned):
    phone.write("/cache/build.prop", saved)
    run = phone.run_script('ui_print(file_getprop("/cache/build.prop", "a"))')
    assert (run.printed, bool(run.warnings)) == (["1"], warned)


def test_only_failures_that_the_script_ignores_are_warned_of(phone):
    run = phone.run_script(
        'package_extract_file("checked", "/tmp/a") || ui_print("fine");\n'
        'if "t" then package_extract_file("ignored", "/tmp/a") endif;\n'
        'write_value("lost", "/system/file");'
    )
    assert run.status == 0
    ignored, unmounted = run.warnings
    assert ignored.startswith("line 2: package_extract_file() failed:")
    assert "has no entry ignored" in ignored
    assert unmounted.startswith("/system was not mounted")


def test_a_full_volume_fails_the_run_even_if_the_script_goes_on(make_phone):
    phone = make_phone({"system": 8 * KIB})
    script = MOUNT_SYSTEM + 'package_extract_dir("s", "/system"); ui_print("done");'
    run = phone.run_script(script, {"s/big": bytes(9 * KIB)})
    assert (run.status, run.printed) == (7, ["done"])
    assert "/system/big: No space left on device" in run.explanation


def test_text_cannot_forge_a_pipe_command(phone):
    run = phone.run_script('ui_print("a\\nwipe_cache\\n")')
    assert (run.printed, run.sent(Verb.WIPE_CACHE)) == (["a", "wipe_cache"], [])


def test_reboot_now_ends_the_script_and_keeps_the_stage(phone):
    run = phone.run_script(f'set_stage({MISC}, "2/3"); reboot_now({MISC}, ""); abort()')
    assert (run.status, run.reboot_to) == (0, "")
    with phone.open() as device:
        assert read_bcb(device).stage == "2/3"
