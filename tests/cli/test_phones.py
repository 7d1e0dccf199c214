"""`edify run` on stock phones, and its verdict."""

import json
from dataclasses import replace

import pytest

from recovery import testing
from tests.support.builds import write_tree
from tests.support.commands import needs, run
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, write_zip
from tests.support.images import ext4_image
from tests.support.programs import needs_sandbox
from updater.base.source import BytesSource
from updater.images.boot_image import BootImage

MODULE_INSTALLER = """OUTFD=$2 ZIPFILE=$3
mount /data
[ -f /data/adb/magisk/util_functions.sh ] || { echo "ui_print Please install Magisk" >&$2; exit 1; }
. /data/adb/magisk/util_functions.sh
install_module"""


def installer(folder, text, entries=()):
    return write_zip(folder / "p.zip", "#", entries, f"#!/sbin/sh\n{text}\n")


def report(*words, status=0):
    return json.loads(run("edify", "run", *words, "--json", status=status).stdout)


def test_a_copied_phone_can_be_edited_and_kept(tmp_path):
    assert "android10  Android 10" in run("edify", "phones").text
    (tmp_path / "mine.toml").write_text(
        run("edify", "phones", "android10").text.replace("29", "30")
    )
    run("recovery", "init", tmp_path / "d", "--phone", tmp_path / "mine.toml")
    assert (
        "sdk=30\n" in run("recovery", "pull", "-d", tmp_path / "d", "/system/build.prop", "-").text
    )


def test_every_phone_in_a_table(tmp_path):
    script = 'assert(getprop("ro.product.device") == "mido");\n' + MOUNT_SYSTEM
    package = write_zip(tmp_path / "p.zip", script + 'assert(write_value("x", "/system/etc/x"))')
    rows = run("edify", "run", package, "--phone=all", status=1).text.splitlines()
    assert rows[:3] == [
        "Phone      Verdict  Result",
        "android4   works    changed 1 file",
        "android9   works    changed 1 file",
    ]
    assert [row[:29] for row in rows[3:]] == [
        "android10  fails    Status 7:",
        "android14  fails    Status 7:",
    ]


def test_a_named_phone_keeps_its_release(tmp_path):
    package = write_zip(tmp_path / "p.zip", 'assert(getprop("ro.build.version.sdk") == "21")')
    with testing.run(package, phone="android9") as result:
        assert (result.verdict, result.status) == ("fails", 7)
        assert 'is "28", expected "21"' in result.errors


@pytest.mark.parametrize(
    "erasing", [f'format("ext4", "EMMC", "{BY_NAME}system");', 'delete_recursive("/system");']
)
def test_stock_files_that_a_rom_erases_are_not_listed(tmp_path, erasing):
    script = MOUNT_SYSTEM + erasing + "package_extract_dir(s, /system)"
    package = write_zip(tmp_path / "p.zip", script, {"s/build.prop": "a=b"})
    run("recovery", "init", tmp_path / "d", "--phone=android9")
    with testing.run(package, device=tmp_path / "d") as result:
        assert result.files == {"/system/build.prop": "added"}


def test_a_stock_file_that_is_deleted_is_listed(tmp_path):
    package = write_zip(tmp_path / "p.zip", MOUNT_SYSTEM + 'delete("/system/etc/hosts")')
    with testing.run(package, phone="android9") as result:
        assert result.files == {"/system/etc/hosts": "removed"}


def test_what_a_package_only_deletes_is_there_for_it(tmp_path):
    paths = "/system/xbin/su", "/system/etc/install-recovery.sh"
    script = MOUNT_SYSTEM + "".join(f'delete("{path}");' for path in paths)
    result = report(write_zip(tmp_path / "p.zip", script))
    assert {one["path"]: one["change"] for one in result["files"]} == dict.fromkeys(
        paths, "removed"
    )
    assert "files for it to remove: su, install-recovery.sh" in result["assumed"]


def test_a_named_phone_takes_the_packages_paths_to_its_partitions(tmp_path):
    script = """mount("ext4", "EMMC", "/dev/block/mmcblk0p3", "/data"); write_value(x, "/data/x");
        package_extract_file("boot.img", "/dev/block/mmcblk0p7")"""
    result = report(write_zip(tmp_path / "p.zip", script, {"boot.img": "k"}), "--phone=android10")
    assert [one["path"] for one in result["files"]] == ["/data/x"]
    assert [one["name"] for one in result["partitions"]] == ["boot_a"]
    assert "partition boot_a, as /dev/block/mmcblk0p7" in result["assumed"]


@needs("mke2fs")
def test_a_sources_image_gives_the_release_and_so_the_layout(tmp_path):
    tree = write_tree(tmp_path / "tree", {"system/build.prop": b"ro.build.version.sdk=30\na=rom\n"})
    (tmp_path / "rom").mkdir()
    ext4_image(tmp_path / "rom/system.img", tree)
    package = write_zip(tmp_path / "p.zip", 'ui_print(getprop("a"))')
    with testing.run(package, source=tmp_path / "rom") as result:
        assert (result.printed, result.phone) == (["rom"], "android14")


def test_a_source_feeds_getprop_and_a_prop_outranks_it(tmp_path):
    source = write_tree(tmp_path / "rom", {"system/build.prop": b"a=rom\nb=rom\n"})
    package = write_zip(tmp_path / "p.zip", 'ui_print(getprop("a"), " ", getprop("b"))')
    with testing.run(package, source=source, props={"b": "mine"}) as result:
        assert result.printed == ["rom mine"]


def test_a_boot_images_changes_are_named(tmp_path):
    with testing.run(write_zip(tmp_path / "p.zip", "a"), phone="android9") as result:
        stock = BootImage.read(BytesSource(result.read(BY_NAME + "boot")))
        assert result.warnings == ["the install succeeded, and changed nothing on the device"]
    entries = {"boot.img": replace(stock, kernel=b"mine").pack()}
    package = write_zip(
        tmp_path / "p.zip", f'package_extract_file(boot.img, "{BY_NAME}boot")', entries
    )
    shown = run("edify", "run", package, "--phone=android9").text
    assert "written    boot (64 MiB): changed kernel\n" in shown


def test_the_status_is_not_read_from_what_the_package_says(tmp_path):
    with testing.run(write_zip(tmp_path / "p.zip", 'abort("(Status 3)")')) as result:
        assert result.status == 7


def test_a_skip_leaves_the_verdict_open_and_is_no_failure(tmp_path):
    result = report(write_zip(tmp_path / "p.zip", "acme.flash()"), "--stub=acme.flash")
    assert (result["success"], result["verdict"]) == (True, "unknown")


@pytest.mark.parametrize("keys", [["up", "dwon"], "up,dwon"])
def test_a_misspelt_key_is_refused_from_python_too(tmp_path, keys):
    with pytest.raises(ValueError, match="'dwon' is no key"), testing.run(tmp_path, keys=keys):
        pass


def test_json_for_what_never_ran(tmp_path):
    refused = report(write_zip(tmp_path / "p.zip", "a", updater=None), status=1)
    assert (refused["success"], refused["verdict"]) == (False, "fails")
    assert report(tmp_path / "p.zip", "--phone=android8", status=1)["verdict"] == "unknown"
    assert "does not exist" in report(tmp_path / "none.zip", status=2)["detail"]


@needs_sandbox
def test_a_gap_of_ours_is_not_the_phones_failure(tmp_path):
    package = installer(tmp_path, "sgdisk --version || exit 7")
    shown = run("edify", "run", package, status=1).text
    assert "UNKNOWN: " in shown
    assert "Status" not in shown
    with testing.run(installer(tmp_path, "sgdisk --version; exit 0")) as result:
        assert (result.verdict, result.success, result.status) == ("unknown", False, None)


@needs_sandbox
def test_our_time_limit_is_a_gap(tmp_path):
    result = report(installer(tmp_path, "sleep 60"), "--program-time-limit=0.5", status=1)
    assert result["verdict"] == "unknown"
    assert "time limit" in result["gaps"][0]


@needs_sandbox
def test_a_success_shows_failed_commands_and_lost_files(tmp_path):
    text = "echo x > /cache/a; cp /cache/a /cache/no/b; cp /cache/a /system/c; exit 0"
    result = report(installer(tmp_path, text))
    assert (result["verdict"], result["ramdisk_files"]) == ("works", ["/system/c"])
    assert any("`cp /cache/a /cache/no/b` failed" in one for one in result["warnings"])


@needs_sandbox
def test_another_phone_is_tried_and_that_one_is_kept(tmp_path):
    text = "mount /product || exit 1; echo x > /product/x"
    result = report(installer(tmp_path, text), "--keep", tmp_path / "d")
    assert (result["phone"], result["also_tried"]) == ("android14", ["android9", "android10"])
    assert run("recovery", "pull", "-d", tmp_path / "d", "/product/x", "-").text == "x\n"


@needs_sandbox
def test_a_magisk_module(tmp_path):
    entries = {
        "module.prop": "id=demo\r\nname=Demo\r\n",
        "system/bin/tool": "x",
        "customize.sh": 'ui_print "$ARCH $API $(grep_prop ro.build.type)"\nREPLACE=/system/app/Stk',
    }
    package, home = installer(tmp_path, MODULE_INSTALLER, entries), "/data/adb/modules/demo"
    with testing.run(package) as result:
        assert "arm64 34 user" in result.printed, result
        assert result.info(f"{home}/system/bin/tool").mode == 0o755
        assert f"{home}/system/app/Stk/.replace" in result.files
        assert f"{home}/customize.sh" not in result.files
    with testing.run(package, phone="android14") as result:
        assert "Give --source Magisk's zip" in repr(result)


@needs_sandbox
def test_the_stock_systems_own_commands_run(tmp_path):
    text = (
        "mount /system; /system/bin/sh -c '/system/bin/toybox echo a | /system/bin/cat' > /cache/x"
    )
    with testing.run(installer(tmp_path, text), phone="android9") as result:
        assert result.read("/cache/x") == b"a\n"


@needs_sandbox
def test_advice_goes_by_the_scripts_that_can_have_run(tmp_path):
    entries = {"module.prop": "id=a\n", "customize.sh": "ls /system/app\n"}
    result = report(installer(tmp_path, "exit 1", entries), status=1)
    assert [("Magisk's app" in one, "--source" in one) for one in result["advice"]] == [
        (True, False)
    ]


@needs_sandbox
def test_an_installer_for_lineages_recovery_finds_the_running_slot(tmp_path):
    text = (
        "ls /mnt/system; mount /dev/block/mapper/product_[ab] /mnt/product; echo > /mnt/product/x"
    )
    with testing.run(installer(tmp_path, text)) as result:
        assert (result.files, result.warnings) == ({"/product/x": "added"}, []), result


@needs_sandbox
def test_a_gap_that_was_passed_is_a_warning_and_a_skipped_program_is_no_failure(tmp_path):
    with testing.run(installer(tmp_path, "sgdisk --version; echo > /cache/x")) as result:
        assert (result.verdict, "not simulated: " in repr(result)) == ("works", True)
        assert any("sgdisk" in one for one in result.warnings)
    script = (
        'package_extract_file(t, "/tmp/t"); set_perm(0, 0, 0755, "/tmp/t"); run_program("/tmp/t")'
    )
    for_mips = b"\x7fELF\1\2\1".ljust(16, b"\0") + b"\0\2\0\x08".ljust(48, b"\0")
    package = write_zip(tmp_path / "p.zip", script, {"t": for_mips})
    with testing.run(package, props={"ro.product.cpu.abi": "mips"}, skip_programs=True) as result:
        assert (result.success, result.verdict) == (True, "unknown"), result
