import json
import zipfile
from pathlib import Path

import pytest

from keys.signing import key_paths
from tests.support.builds import (
    FSTAB,
    Link,
    as_lines,
    metadata_of,
    noise,
    properties,
    script_of,
    target_files,
    write_tree,
)
from tests.support.commands import run
from tests.support.devices import BY_NAME
from updater.base.sizes import MIB

HOOKS = Path(__file__).parents[2] / "examples/hooks/radio.py"


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out/update.zip"


@pytest.fixture
def ota_build(release_key, out):
    def call(*arguments, status=0):
        done = run("ota", "build", "--package_key", release_key, *arguments, out, status=status)
        assert list(out.parent.iterdir()) == ([] if status else [out])
        return done

    return call


@pytest.fixture
def builds(tmp_path):
    return [target_files(tmp_path, n, {"IMAGES/system.img": noise(n * 8192)}) for n in (1, 2)]


def test_a_folder_of_images_with_properties(ota_build, out, tmp_path, release_key):
    images = {f"{name}.img": noise(5000) for name in ("system", "dtbo", "userdata")}
    folder = write_tree(tmp_path / "images", images)
    assert "names no device" in ota_build("--type=ab", "--verify", folder, status=1).text
    assert "--prop ro.product.device" in ota_build("--verify", folder).text
    assert "getprop" not in script_of(out)
    assert "pre-device" not in metadata_of(out)
    flags = [f"--prop={key}={value}" for key, value in properties(1).items()]
    report = json.loads(ota_build("--block", "--verify", "--json", *flags, folder).stdout)
    assert (report["type"], report["partitions"]) == ("block", ["system", "dtbo"])
    assert report["verified"]
    left_out, launcher = report["warnings"]
    assert left_out == "userdata.img is left out: an update does not write it"
    assert "no stock recovery runs" in launcher
    run("ota", "verify", out, "--key", key_paths(release_key)[1])


def test_an_older_target_needs_downgrade(ota_build, builds):
    old, new = builds
    refusal = ota_build("--incremental_from", new, old, status=1).text
    assert "2020-09-13 12:26:41 UTC" in refusal
    assert "2020-09-13 12:26:42 UTC" in refusal
    assert "--downgrade" in refusal
    assert "needs an older target" in ota_build("--downgrade", "-i", old, new, status=1).text
    assert "needs -i" in ota_build("--downgrade", old, status=2).text


def test_a_downgrade_erases_the_data(ota_build, out, builds, make_phone):
    old, new = builds
    assert "erases user data" in ota_build("--downgrade", "-i", new, old).text
    assert metadata_of(out)["ota-downgrade"] == metadata_of(out)["ota-wipe"] == "yes"
    phone = make_phone(properties=properties(2))
    phone.write(BY_NAME + "system", noise(2 * 8192))
    phone.write("/data/photo", b"x")
    phone("install", out)
    assert "/data/photo" not in phone.tree("/data")
    assert phone.status()["properties"]["ro.build.date.utc"] == "1600000001"


def test_hooks_and_an_extra_script(ota_build, out, tmp_path, make_phone):
    files = {"RADIO/radio.img": "waves", "OTA/android-info.txt": "require version-bootloader=A|B\n"}
    files["META/releasetools.py"] = "raise SystemExit('never run')"
    (tmp_path / "extra").write_bytes('\ufeffui_print("extra!")\r\n# no end'.encode())
    ota_build(
        "--hooks", HOOKS, "--extra_script", tmp_path / "extra", target_files(tmp_path, 1, files)
    )
    wrong, right = (
        make_phone({"system": MIB, "radio": MIB}, properties=properties(1) | {"ro.bootloader": one})
        for one in "CB"
    )
    assert "needs bootloader A|B" in wrong("install", out, status=1).text
    assert "extra!" in right("install", out).text
    assert right.read(BY_NAME + "radio").startswith(b"waves")


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--hooks", "def install_end(package):\n    1 / 0\n", "mine:2: install_end failed: Zero"),
        ("--hooks", "import nothing", "mine:1: loading it failed: ModuleNotFound"),
        ("--hooks", "def FullOTA_InstallEnd(info): pass", "has no hook"),
        ("--hooks", "def assertions(package): yield 5", "gave 5, which is no statement"),
        ("-e", 'ui_print("a") ui_print("b");', "syntax error"),
        ("-e", 'ui_print("a");\n"open', "unclosed string or a NUL on line 2"),
    ],
)
def test_mistakes_in_additions_are_placed(ota_build, builds, tmp_path, flag, text, message):
    (tmp_path / "mine").write_text(text)
    assert message in ota_build(flag, tmp_path / "mine", builds[0], status=1).text


@pytest.mark.parametrize(
    ("kind", "script", "message"),
    [
        ("file", 'delete("/system/build.prop");', "/system/build.prop is missing"),
        ("file", 'set_metadata("/system/build.prop", "uid", 7);', "has another owner"),
        ("file", 'write_value("x", "/system/build.prop");', "has other contents"),
        ("block", f'wipe_block_device("{BY_NAME}system", 4096);', "system differs"),
        ("block", 'abort("no");', "Status 7"),
    ],
)
def test_verify_catches_a_wrong_result(ota_build, builds, tmp_path, kind, script, message):
    (tmp_path / "extra").write_text(script)
    arguments = "--type", kind, "--verify", "-e", tmp_path / "extra", builds[0]
    assert message in ota_build(*arguments, status=1).text


def test_verify_lists_a_vendor_function_that_it_skips(ota_build, builds, tmp_path):
    (tmp_path / "extra").write_text('msm.boot_update("main");')
    arguments = "--verify", "-e", tmp_path / "extra", builds[0]
    assert "msm.boot_update" in ota_build(*arguments, status=1).text
    assert "--verify skipped" in ota_build("--stub", "msm.boot_update", *arguments).text


@pytest.mark.parametrize("kind", ["file", "block"])
def test_verify_has_the_partition_that_a_hook_writes(ota_build, tmp_path, kind):
    files = {"IMAGES/system.img": noise(8192), "RADIO/radio.img": noise(5000)}
    build = target_files(tmp_path, 1, files)
    assert "Verified" in ota_build("--type", kind, "--hooks", HOOKS, "--verify", build).text


def test_verify_runs_on_a_device_with_the_given_properties(ota_build, builds, tmp_path):
    (tmp_path / "extra").write_text('assert(getprop("ro.bootloader") == "B1");')
    arguments = "--verify", "-e", tmp_path / "extra", builds[1]
    assert "assert failed" in ota_build(*arguments, status=1).text
    ota_build("--prop", "ro.bootloader=B1", *arguments)
    ota_build("-i", builds[0], "--source-prop", "ro.bootloader=B1", *arguments)


def test_an_input_is_never_the_output(release_key, tmp_path):
    (same := tmp_path / "same.zip").write_bytes(b"precious")
    assert "is an input" in run("ota", "build", "-k", release_key, same, same, status=1).text
    assert same.read_bytes() == b"precious"


def test_from_a_product_folder_to_a_device(ota_build, out, tmp_path, make_phone):
    files = {
        "system/build.prop": as_lines(properties(1)),
        "system/bin/su": "program",
        "system/bin/ls": Link("toolbox"),
        "root/init": "program",
        "recovery/root/etc/recovery.fstab": FSTAB,
        "kernel": noise(3000),
        "filesystem_config.txt": "system/bin/su 0 0 6755\n",
        "userdata.img": "not for an update",
        "dtbo.img": "overlays",
    }
    product, zipped = write_tree(tmp_path / "product", files), tmp_path / "target.zip"
    run("ota", "target-files", product, zipped, "--info", "boot_size=65536")
    with zipfile.ZipFile(zipped) as archive:
        assert b"boot_size=65536\n" in archive.read("META/misc_info.txt")
        assert {"BOOT/RAMDISK/init", "RECOVERY/kernel", "IMAGES/dtbo.img"} <= set(
            archive.namelist()
        )
        assert "IMAGES/userdata.img" not in archive.namelist()
    assert "full file-based package of system, boot" in ota_build("--verify", zipped).text
    phone = make_phone(properties=properties(0))
    phone("install", out)
    assert phone.tree("/system")["/system/bin/su"].mode == 0o6755
    assert phone.read(BY_NAME + "boot").startswith(b"ANDROID!")


def test_a_folder_with_no_system_is_no_product(tmp_path):
    done = run("ota", "target-files", tmp_path, "-o", tmp_path / "t.zip", status=1)
    assert "no system/ or system.img" in done.text
