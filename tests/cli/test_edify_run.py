import json
from pathlib import Path

import pytest

from recovery import testing
from recovery.bootloader import BOOT_LOOP
from tests.support.builds import noise, properties, target_files, write_tree
from tests.support.commands import run
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, write_zip
from tests.support.programs import needs_sandbox
from updater.base.sizes import MIB
from updater.device.bcb import Bcb, write_bcb
from updater.errors import UpdaterError
from updater.package.layout import UPDATER_SCRIPT

EXAMPLE = Path(__file__).parents[2] / "examples" / "test_demo_zip.py"
GUARD = 'getprop("ro.product.device") == "bacon" || abort("E3004: wrong device");\n'
ROOT = f"""{GUARD}mount("ext4", "EMMC", "/dev/block/mmcblk0p14", "/system");
package_extract_file("su", "/system/xbin/su");
set_perm(0, 2000, 06755, "/system/xbin/su");
assert(package_extract_file("boot.img", "/dev/block/mmcblk0p7"));
ui_print("Rooted");
"""


@pytest.fixture
def folder(tmp_path):
    return write_tree(
        tmp_path / "root", {UPDATER_SCRIPT: ROOT.encode(), "su": b"su", "boot.img": b"k"}
    )


def test_it_says_what_it_assumed_and_what_changed(folder):
    assert run("edify", "run", folder).text.splitlines() == [
        "Assumed:",
        "  the stock files of phone android4, with recovery twrp",
        "  property ro.product.device=bacon",
        "  partition system, 4 GiB, as /dev/block/mmcblk0p14, for /system",
        "  partition boot, 64 MiB, as /dev/block/mmcblk0p7",
        "  folders /system/xbin",
        "Rooted",
        "Partitions:",
        "  written    boot (64 MiB)",
        "Files: 1 added",
        "  added      /system/xbin/su  6755 0:2000 u:object_r:system_file:s0",
        "OK: Install complete (Status 0)",
    ]


def test_a_prop_outranks_the_script_and_no_device_is_left(folder, tmp_path):
    (tmp_path / "tmp").mkdir()
    words = "edify", "run", folder, "--prop", "ro.product.device=mako"
    shown = run(*words, status=1, env={"TMPDIR": tmp_path / "tmp"}).text
    assert "Nothing changed on the device.\nFAILED: Installation aborted (Status 7)" in shown
    assert 'is "mako", expected "bacon"' in shown
    assert list((tmp_path / "tmp").iterdir()) == []


def test_a_kept_device_can_be_run_on_again(folder):
    run("edify", "run", folder, "--keep", folder / "device")
    (folder / "su").write_bytes(b"SU")
    report = json.loads(run("edify", "run", folder, "-d", folder / "device", "--json").stdout)
    assert (report["success"], report["status"], report["printed"]) == (True, 0, ["Rooted"])
    assert [(one["path"], one["change"]) for one in report["files"]] == [
        ("/system/xbin/su", "changed")
    ]
    assert report["assumed"] == report["partitions"] == []
    run("edify", "run", folder, "-d", folder / "device", "--prop", "a=b", status=2)


def test_a_long_list_is_short_unless_asked(tmp_path):
    entries = {f"s/{number:02}": "" for number in range(30)}
    package = write_zip(
        tmp_path / "p.zip", MOUNT_SYSTEM + "package_extract_dir(s, /system)", entries
    )
    assert "and 10 more; --full lists them" in run("edify", "run", package).text
    assert "/system/29" in run("edify", "run", package, "--full").text


def test_a_bare_script_with_a_stub_and_a_trace(tmp_path):
    (tmp_path / "s").write_text('assert(x.check("a") == "1");')
    assert "Status 6" in run("edify", "run", tmp_path / "s", status=1).text
    shown = run("edify", "run", tmp_path / "s", "--stub", "x.check=1", "--trace").text
    assert '+ line 1:   x.check("a") = "1"' in shown
    assert "skipped: x.check() is a stub" in shown


def test_each_kind_of_change(phone):
    for path in "/system/gone", "/system/mode", "/system/same", "/data/old", f"{BY_NAME}boot":
        phone.write(path, b"old")
    script = f"""{MOUNT_SYSTEM} delete("/system/gone"); set_perm(0, 0, 0600, "/system/mode");
        write_value("old", "/system/same"); write_value("new", "/sdcard/note");
        format("ext4", "EMMC", "{BY_NAME}userdata"); wipe_block_device("{BY_NAME}boot", 4096);"""
    with testing.run(phone.zip(script), device=phone.folder) as result:
        assert result.partitions == {"boot": "erased", "userdata": "erased"}
        assert result.files == {
            "/data/old": "removed",
            "/sdcard/note": "added",
            "/system/gone": "removed",
            "/system/mode": "attributes",
        }
        assert "/system/mode  0600 0:0 (was 0644 0:0)" in repr(result)


def test_every_stage_runs(tmp_path):
    script = f"""if get_stage("{BY_NAME}misc") == "2/2" then ui_print("second")
        else ui_print("first"); set_stage("{BY_NAME}misc", "2/2"); reboot_now("/misc", "") endif"""
    with testing.run(write_zip(tmp_path / "p.zip", script)) as result:
        assert (result.success, result.printed) == (True, ["first", "second"])


def test_a_script_that_always_reboots_is_stopped(tmp_path):
    with testing.run(write_zip(tmp_path / "p.zip", 'reboot_now("/misc", "recovery")')) as result:
        assert (result.verdict, BOOT_LOOP.summary in repr(result)) == ("fails", True)


def test_a_pending_request_is_not_overwritten(phone):
    with phone.open() as device:
        write_bcb(device, Bcb().asking_recovery_for(["--wipe_cache"]))
    shown = run("edify", "run", phone.zip("a"), "-d", phone.folder, status=1).text
    assert "request for recovery pending (--wipe_cache" in shown


def test_dynamic_partitions_come_from_the_op_list(tmp_path):
    script = """assert(update_dynamic_partitions(package_extract_file("ops")),
        mount("ext4", "EMMC", map_partition("odm"), "/odm"), write_value("x", "/odm/x"))"""
    lists = {
        "resized": f"remove_all_groups\nadd_group g {8 * MIB}\nadd odm g\nresize odm {MIB}\n",
        "added": f"resize_group g {8 * MIB}\nadd odm g\nresize odm {MIB}\n",
    }
    for change, ops in lists.items():
        with testing.run(write_zip(tmp_path / "p.zip", script, {"ops": ops})) as result:
            assert (result.partitions, result.files) == ({"odm": change}, {"/odm/x": "added"}), (
                result
            )


@needs_sandbox
def test_a_shell_installer(tmp_path):
    shell = f"#!/sbin/sh\nunzip -p $3 dtbo.img > {BY_NAME}dtbo\n"
    with testing.run(write_zip(tmp_path / "p.zip", "#", {"dtbo.img": "d"}, shell)) as result:
        assert (result.success, result.partitions) == (True, {"dtbo": "written"})


@needs_sandbox
def test_a_shell_installer_that_misses_the_rom_is_pointed_to_source(tmp_path):
    installer = "#!/sbin/sh\nmount /system; [ -f /system/etc/rom.conf ]\n"
    package = write_zip(tmp_path / "p.zip", None, {}, installer)
    assert "give --source a folder" in run("edify", "run", package, status=1).text
    source = write_tree(tmp_path / "rom", {"system/etc/rom.conf": b"a=b\n"})
    assert "OK:" in run("edify", "run", package, "--source", source).text


def test_a_usual_folder_is_not_reported_as_made_by_symlink(tmp_path):
    package = write_zip(tmp_path / "p.zip", MOUNT_SYSTEM + 'symlink("x", "/system/bin/su");', {})
    with testing.run(package) as result:
        assert result.files == {"/system/bin/su": "added"}


def test_a_zip_that_a_phone_refuses_is_refused(tmp_path):
    package = write_zip(tmp_path / "p.zip", "a", updater=None)
    assert "Invalid zip" in run("edify", "run", package, status=1).text


def test_the_example_passes():
    assert "3 passed" in run("pytest", "-q", "-p", "no:cacheprovider", EXAMPLE).text


@pytest.fixture(scope="module", params=["block", "ab"])
def release(request, tmp_path_factory, release_key):
    """The images of two builds, a full package of the first, and an incremental to the second."""
    folder, old = tmp_path_factory.mktemp("release"), noise(40 * 4096)
    images = old, old[8192:] + noise(4 * 4096, 1)
    first, second = (
        target_files(folder, number, {"IMAGES/system.img": image})
        for number, image in enumerate(images, 1)
    )
    build = "ota", "build", "--type", request.param, "-k", release_key
    run(*build, first, folder / "full.zip")
    run(*build, "-i", first, second, folder / "step.zip")
    return folder, images


def test_an_incremental_names_its_build_and_takes_it_as_images_or_a_package(release):
    folder, (_, new) = release
    shown = run("edify", "run", folder / "step.zip", status=1).text
    assert (
        f"needs the build {properties(1)['ro.build.fingerprint']}. Give it with --source" in shown
    )
    for source in folder / "build1/IMAGES", folder / "full.zip":
        with testing.run(folder / "step.zip", source=source) as result:
            assert result.success, result
            (name,) = result.partitions
            assert result.read(BY_NAME + name).startswith(new)


def test_a_source_with_one_byte_changed(release, tmp_path):
    folder, (old, _) = release
    source = write_tree(tmp_path / "old", {"system.img": old[:9000] + b"?" + old[9001:]})
    with testing.run(folder / "step.zip", source=source) as result:
        assert not result.success
        for words in "system", "block", properties(1)["ro.build.fingerprint"]:
            assert words in result.errors


def test_a_source_that_is_no_full_build_is_refused(release, tmp_path):
    step = release[0] / "step.zip"
    for source, words in (step, "incremental too"), (tmp_path, "holds no NAME.img"):
        with pytest.raises(UpdaterError, match=words), testing.run(step, source=source):
            pass


def test_init_like_makes_a_device_that_installs_the_signed_package(release, tmp_path, release_key):
    folder, device = release[0], tmp_path / "device"
    options = "--like", folder / "step.zip", "--source", folder / "full.zip", "--partition", "x=1M"
    shown = run("recovery", "init", device, "--key", f"{release_key}.x509.pem", *options).text
    assert "property ro.product.device=demo" in shown
    assert "partition x, 1 MiB" in shown
    run("recovery", "install", "-d", device, folder / "step.zip")


def test_a_source_that_fails_to_install_leaves_no_device(tmp_path):
    old, new = (write_zip(tmp_path / f"{name}.zip", f"{name}()") for name in ("abort", "ui_print"))
    shown = run("recovery", "init", tmp_path / "d", "--like", new, "--source", old, status=1).text
    assert "did not install" in shown
    assert not (tmp_path / "d").exists()
    (here := tmp_path / "here").mkdir()
    assert (
        "did not install"
        in run("edify", "run", new, "-s", old, "--keep=.", status=1, cwd=here).text
    )
    assert not any(here.iterdir())


def test_a_file_based_source(tmp_path):
    source = write_tree(tmp_path / "old", {"system/build.prop": b"ro.build.id=OLD\n"})
    script = MOUNT_SYSTEM + 'assert(file_getprop("/system/build.prop", "ro.build.id") == "NEW")'
    with testing.run(write_zip(tmp_path / "p.zip", script), source=source) as result:
        assert 'is "OLD", expected "NEW"' in result.errors


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        (["--android=7.1"], "unknown"),
        (["--phone=android4"], "unknown"),
        (["--android=8"], "fails"),
        (["--android=6", "-d"], "unknown"),
        (["--android=9", "-d"], "fails"),
    ],
)
def test_duplicate_entries_fail_only_where_the_phone_refuses_them(phone, options, verdict):
    package = phone.zip('ui_print("ran");', {"one.img": "1", "two.img": "2"})
    package.write_bytes(package.read_bytes().replace(b"two.img", b"one.img"))
    options = [*options, phone.folder] if "-d" in options else options
    done = run("edify", "run", package, "--json", *options, status=1)
    assert (json.loads(done.stdout)["verdict"], "duplicate entry" in done.text) == (verdict, True)
