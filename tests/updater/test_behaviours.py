"""Each expectation here was read from the updater's source, at AOSP's tag for that release."""

import zipfile

import pytest

from recovery import testing
from tests.support.commands import run
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, write_zip
from tests.support.programs import needs_sandbox
from tests.support.updaters import compiled_updater
from updater.package.bundled import BundledUpdater
from updater.package.metadata import METADATA_ENTRY
from updater.releases import RecoveryBuild, RecoveryKind

SYSTEM = f'"{BY_NAME}system"'
UPDATE = f'assert(block_image_update({SYSTEM}, package_extract_file("%s"), "%s", "p"))'
EMPTY = "da39a3ee5e6b4b0d3255bfef95601890afd80709"
PATCH_DONE = f'assert(apply_patch("/tmp/f", "-", {EMPTY}, 0, {EMPTY}, package_extract_file("p")))'
ENTRIES = {
    "v1": "1\n1\nnew 2,0,1\n",
    "v2": "2\n1\n0\n0\nnew 2,0,1\n",
    "v4": "4\n1\n0\n0\nnew 2,0,1\n",
    "n": bytes(4096),
    "n.br": bytes.fromhex("1bff0ff82700e2b14020f70000"),
    "p": "",
    "odd": "import other\nkey=1\n",
    "large": "#" * 70_000,
}


def extracted(entry):
    return f'package_extract_file("{entry}", "/tmp/f");'


@pytest.mark.parametrize(
    ("script", "statuses"),
    [
        ('set_perm(0, 0, 0644, "/tmp/none")', {4: 0, 4.1: 7, 5: 6, None: 7}),
        ('set_metadata("/tmp/none", "uid", 0)', {4.4: 0, 7.1: 0, None: 7}),
        ('symlink("a", "/tmp/new/link")', {4: 0, 4.1: 7, 4.2: 0, 8: 6}),
        ('assert(symlink("a", "/tmp/link"))', {7.1: 7, None: 0}),
        (extracted("p") + 'rename("/tmp/f", "/tmp/new/f")', {4.3: 6, 4.4: 7, 5: 0}),
        ('read_file("/tmp/none"); "t"', {4.3: 7, 4.4: 0}),
        ('write_value("1", "/tmp/f")', {7: 6, 7.1: 0}),
        ('sha1_check(package_extract_file("none"))', {7.1: 0, 8: 7, None: 7}),
        ('assert(write_raw_image(package_extract_file("none"), "boot"))', {4: 7}),
        ('write_raw_image(package_extract_file("n"), "boot")', {2.3: 7, 4: 0, None: 0}),
        ('show_progress("0,5", "soon"); sleep("0.5")', {7.1: 0, 8: 7}),
        ('show_progress("0.5", "1.5")', {7.1: 0, 8: 7, None: 0}),
        ('assert(sha1_check(read_file("/tmp/none")) == "")', {4.4: 0, 9: 0, None: 0}),
        (extracted("p") + 'assert(sha1_check(read_file("/tmp/f")))', {9: 0}),
        ('assert(!less_than_int(getprop("none"), 1))', {7.1: 0, 8: 7}),
        ('assert(less_than_int("0x1", 2))', {7.1: 7, 8: 0}),
        ('assert(ui_print("a") == "a")', {6: 0, 7: 7, 8.1: 0}),
        ('less_than_int(abort("inside"), 1)', {7.1: 7}),
        (extracted("odd") + 'file_getprop("/tmp/f", "key")', {4.4: 7, 5: 0, None: 0}),
        (extracted("large") + 'file_getprop("/tmp/f", "key")', {9: 7, 10: 0}),
        (extracted("p") + PATCH_DONE, {7.1: 0, 8: 7, None: 0}),
        ('unmount("/system")', {7.1: 0, 8: 7, None: 0}),
        (f'mount("ext4", "EMMC", {SYSTEM}, "/system", "ro")', {4.4: 7, 5: 0}),
        (f'format("f2fs", "EMMC", {SYSTEM}, "0", "/system")', {4: 7, 4.4: 7, 5: 0}),
        (f'format("vfat", "EMMC", {SYSTEM}, "0", "/system")', {10: 7, 14: 1, None: 0}),
        ('format("yaffs2", "MTD", "system", "0", "/system")', {7.1: 0, 8: 7}),
        (UPDATE % ("v1", "n"), {5: 0, 8: 7}),
        (UPDATE % ("v2", "n"), {5: 7, 5.1: 0, 11: 1}),
        (UPDATE % ("v4", "n"), {6: 7, 7: 0}),
        (UPDATE % ("v4", "n.br"), {8: 7, 8.1: 0}),
    ],
)
def test_a_run_ends_as_in_that_release(make_phone, script, statuses):
    phones = {one: make_phone(recovery=RecoveryBuild(one)) for one in statuses}
    assert {one: phones[one].run_script(script, ENTRIES).status for one in phones} == statuses


@pytest.mark.parametrize(("release", "mode"), [(6, 0o644), (7, 0o600), (None, 0o644)])
def test_the_mode_of_an_extracted_file(make_phone, release, mode):
    phone = make_phone(recovery=RecoveryBuild(release))
    phone.run_script(MOUNT_SYSTEM + 'package_extract_file("p", "/system/f");', ENTRIES)
    assert phone.tree("/system")["/system/f"].mode == mode


@pytest.mark.parametrize("release", [2.1, 2.2, 2.3, 4, 4.1, 4.2, 4.4, 5, 6, 7, 7.1, 8, 10, 11])
def test_the_release_is_read_from_the_binary(release):
    assert BundledUpdater(compiled_updater(release)).release == release


def outcome(tmp_path, script, updater):
    package = write_zip(tmp_path / "a.zip", script, updater=updater)
    with testing.run(package) as result:
        return result.status, [found.code for found in testing.errors(package)]


@pytest.mark.parametrize(
    ("script", "updater", "expected"),
    [
        ('set_perm(0, 0, 0644, "/tmp/none")', (2.3,), (0, [])),
        ('set_metadata("/tmp", "uid", 0)', (4.2,), (6, ["android-release"])),
        ('set_perm(0, 0, 0755, "/tmp")', (6,), (6, ["android-release"])),
        ('set_perm(0, 0, 0755, "/tmp")', (6, "set_perm"), (0, [])),
        (f'format("vfat", "EMMC", {SYSTEM})', (2.3, "vfat"), (7, ["android-release"])),
        (f'format("vfat", "EMMC", {SYSTEM})', (2.3, "/sbin/mkdosfs"), (0, [])),
        (
            'rename("/default.prop", "/a")',
            (4.2, "set_metadata_recursive"),
            (6, ["android-release"]),
        ),
        ('read_file("/none"); "t"', (4.4, '%s() loading "%s"'), (7, [])),
        ('unmount("/system")', (8,), (7, ["android-release"])),
        ('unmount("/data"); is_mounted("/system") && unmount("/system")', (8,), (0, [])),
        ("show_progress(0.5, 1.5)", (8,), (7, ["bad-number"])),
        ('set_metadata("/tmp/none", "uid", 0)', (11, "set_metadata_recursive"), (1, [])),
        ('delete("/tmp/a")', (11, "set_metadata_recursive"), (0, [])),
        (f'format("ext4", "EMMC", {SYSTEM}, "0", "/system")', (4,), (7, ["android-release"])),
        (f'format("ext4", "EMMC", {SYSTEM}, "0", "/system")', (4, "%s() expects 5 args"), (0, [])),
        (f'format("rfs", "EMMC", {SYSTEM})', (2.3,), (7, ["android-release"])),
        (f'format("rfs", "EMMC", {SYSTEM})', (2.3, "rfs"), (0, [])),
        ('assert(acme.verify_modem("a") == "1")', (9, "acme.verify_modem"), (0, [])),
        ('print("the end of ui_print")', (9,), (6, ["unknown-function"])),
    ],
)
def test_the_check_and_the_run_follow_the_bundled_updater(tmp_path, script, updater, expected):
    assert outcome(tmp_path, script, compiled_updater(*updater)) == expected


def test_a_stub_stands_in_for_what_an_old_updater_lacks(phone):
    updater = compiled_updater(4.4, "greater_than_int", "apply_patch_space", "set_progress")
    script = 'assert(acme.flash(), tune2fs("/dev/a"))'
    assert phone.run_script(script, updater=updater).status == 6
    stubs = {"acme.flash": "t", "tune2fs": "t"}
    assert phone.run_script(script, updater=updater, stubs=stubs).status == 0


@needs_sandbox
@pytest.mark.parametrize(("release", "path"), [(8, "update_binary"), (8.1, "update-binary")])
def test_programs_find_the_updater_where_that_release_puts_it(make_phone, release, path):
    phone = make_phone(recovery=RecoveryBuild(release))
    script = f'assert(run_program("/sbin/sh", "-c", "grep -q {path} /proc/1/cmdline") == "0")'
    assert phone.run_script(script).status == 0
    shell = b'#!/sbin/sh\n[ "$0" = /tmp/%s ]' % path.encode()
    assert phone.install(phone.package("", updater=shell)).success


@pytest.mark.parametrize(("release", "warnings"), [(7.1, 1), (8, 0)])
def test_an_empty_prop_file_is_warned_of_where_it_crashes(make_phone, release, warnings):
    script = extracted("p") + 'file_getprop("/tmp/f", "key")'
    result = make_phone(recovery=RecoveryBuild(release)).run_script(script, ENTRIES)
    assert sum("crashes" in text for text in result.warnings) == warnings


def test_a_busy_volume_is_no_failure_of_unmount(phone):
    inner = f'mount("ext4", "EMMC", "{BY_NAME}userdata", "/system/data");'
    result = phone.run_script(
        MOUNT_SYSTEM + inner + 'assert(unmount("/system"), is_mounted("/system"))'
    )
    assert result.status == 0


def test_a_vendor_function_is_never_passed_over_in_silence(phone):
    script = 'write_value("1", "/cache/ran"); acme.flash();'
    package = phone.package(script, updater=compiled_updater(9, "acme.flash"))
    assert (
        "acme.flash() is in the package" in run("edify", "run", "--json", package, status=None).text
    )
    result = phone.install(package)
    assert not result.success
    assert [remark.subject for remark in result.remarks if remark.is_gap] == ["acme.flash"]
    assert "/cache/ran" not in phone.tree("/cache")


@pytest.mark.parametrize(
    ("recovery", "ab", "entries", "refusal"),
    [
        ((10, "aosp"), False, {}, "Failed to find META-INF/com/android/metadata"),
        ((9, "aosp"), False, {}, None),
        ((11, "lineage"), True, {}, None),
        ((11, "aosp"), False, {METADATA_ENTRY: "ota-type=BLOCK"}, None),
        ((11, "aosp"), True, {METADATA_ENTRY: "ota-type=BLOCK"}, "expects AB"),
        ((7.1, "aosp"), False, {"é": ""}, "recovery of Android 7.1 cannot open"),
        ((7.1, "twrp"), False, {"é": ""}, "updater of Android 7.1 cannot open"),
        ((8, "aosp"), False, {"é": ""}, None),
    ],
)
def test_what_a_recovery_refuses(make_phone, recovery, ab, entries, refusal):
    phone = make_phone(recovery=RecoveryBuild(recovery[0], RecoveryKind(recovery[1])), ab=ab)
    result = phone.install(phone.package('ui_print("ran");', entries))
    assert result.success == (refusal is None)
    assert (refusal or "") in result.detail


def test_zips_that_older_readers_cannot_open(tmp_path):
    with (tmp_path / "large.zip").open("wb") as sparse:
        sparse.write(b"PK\3\4")
        sparse.seek(5 << 30)
        write_zip(sparse, '"t"')
    assert "zip64" in testing.errors(sparse.name, android=11)[0].message
    assert not testing.errors(sparse.name, android=12)
    foreign = write_zip(tmp_path / "foreign.zip", '"t"')
    with zipfile.ZipFile(foreign, "a") as archive:
        entry = zipfile.ZipInfo("a")
        entry.create_system = 10
        archive.writestr(entry, b"")
    assert [len(testing.errors(foreign, android=one)) for one in (7.1, 8, None)] == [1, 0, 0]


def test_a_failed_date_guard_says_whose_date_it_read(make_phone):
    phone = make_phone(properties={"ro.build.date.utc": "17"})
    phone.write("/system/build.prop", b"ro.build.date.utc=15\n")
    guard = '(!less_than_int(16, getprop("ro.build.date.utc"))) || abort("older");'
    assert "build date of the recovery" in phone.run_script(guard).explanation
    assert "/system/build.prop says 15" in phone.run_script(MOUNT_SYSTEM + guard).explanation
    passed = 'assert(less_than_int(16, getprop("ro.build.date.utc"))); abort("other");'
    assert "build date" not in phone.run_script(passed).explanation
