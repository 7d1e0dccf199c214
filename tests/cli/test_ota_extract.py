import json
import zipfile

import pytest

from tests.support.block_otas import (
    BLOCK,
    METADATA,
    OLD_BUILD,
    ListWriter,
    emmc,
    incremental,
    noise,
    sha1,
)
from tests.support.builds import sparse_image
from tests.support.commands import run
from tests.support.devices import BY_NAME, sign, write_zip
from tests.support.firmware import images
from updater.patch.bsdiff import make_bsdiff

pytestmark = pytest.mark.usefixtures("in_scratch")

OLD, BOOT, NEW_BOOT = noise(40), noise(2, 1), b"new" + noise(2, 1)
FULL = ListWriter(bytes(4096 * BLOCK)).zero(range(40, 4096), "erase").new(range(40), OLD)
FLASH_BOOT = f'package_extract_file("boot.img", "{BY_NAME}boot");'
PATCH_BOOT = (
    f'apply_patch("{emmc("boot", BOOT, NEW_BOOT)}", "-", {sha1(NEW_BOOT)}, {len(NEW_BOOT)}, '
    f'{sha1(BOOT)}, package_extract_file("patch/boot.img.p"));'
)


@pytest.fixture
def old(tmp_path):
    folder = tmp_path / "old"
    folder.mkdir()
    (folder / "system.img").write_bytes(OLD)
    return folder


def extract(*arguments, status=0):
    return run("ota", "extract", *arguments, status=status)


def full_package(path, script=None, **options):
    script = script or FULL.update(use_brotli=True) + FLASH_BOOT
    return write_zip(path, script, FULL.entries(use_brotli=True) | {"boot.img": BOOT}, **options)


def test_each_output_is_the_source_of_the_next_package(tmp_path):
    extract(full_package("full.zip"), "-o", "one")
    first = {"system": FULL.image, "boot": BOOT}
    assert images(tmp_path / "one") == first
    assert (tmp_path / "one/system.img").stat().st_blocks * 512 < len(FULL.image) / 4

    writer = incremental(bytes(FULL.image))
    write_zip("a.zip", writer.verify() + writer.update(), writer.entries() | METADATA)
    extract("a.zip", "-o", "two", "--source", "one")
    write_zip("b.zip", PATCH_BOOT, {"patch/boot.img.p": make_bsdiff(BOOT, NEW_BOOT)})
    report = json.loads(extract("b.zip", "-o", "three", "--source", "two", "--json").stdout)
    assert images(tmp_path / "three") == {"system": writer.image, "boot": NEW_BOOT}
    assert [(one["name"], one["size"]) for one in report["images"]] == [
        ("boot", len(NEW_BOOT)),
        ("system", len(writer.image)),
    ]
    assert images(tmp_path / "one") == first


def test_a_sparse_source_and_an_op_list_that_shrinks_and_removes(tmp_path, old):
    (old / "system.img").write_bytes(sparse_image(OLD, 10))
    (old / "odm.img").write_bytes(b"gone")
    writer = incremental(OLD, location="map_partition(system)")
    ops = {"dynamic_partitions_op_list": f"remove odm\nresize system {30 * BLOCK}"}
    extract(write_zip("a.zip", writer.update(), writer.entries() | ops), "-o", "new", "-s", old)
    assert images(tmp_path / "new") == {"system": writer.image[: 30 * BLOCK]}


@pytest.mark.parametrize("script", ["# a dummy\n", "this is ( not edify", "vendor.flash(all);"])
def test_a_rom_with_an_odd_script_is_read_by_its_names(tmp_path, script):
    extract(full_package("rom.zip", script, updater=b"#!/sbin/sh\n"), "-o", "new")
    assert images(tmp_path / "new") == {"system": FULL.image, "boot": BOOT}


def test_a_rom_zipped_again_on_windows_still_extracts(tmp_path, old):
    writer = incremental(OLD)
    entries = {
        "system.transfer.list": writer.text.replace("\n", "\r\n").encode("utf-8-sig"),
        "system.new.dat": writer.new_data,
        "system.patch.dat": writer.patch_data,
    }
    extract(write_zip("rom.zip", None, entries, updater=None), "-o", "new", "-s", old)
    assert images(tmp_path / "new") == {"system": writer.image}


def test_firmware_for_the_running_slot_is_named_without_its_suffix(tmp_path):
    place = f'"{BY_NAME}modem" + getprop("ro.boot.slot_suffix")'
    entries = {"firmware-update/NON-HLOS.bin": BOOT}
    script = f'package_extract_file("firmware-update/NON-HLOS.bin", {place});'
    extract(write_zip("firmware.zip", script, entries), "-o", "out")
    assert images(tmp_path / "out") == {"modem": BOOT}


def test_partitions_can_be_picked(tmp_path):
    extract(full_package("full.zip"), "-o", "new", "--partition", "boot")
    assert images(tmp_path / "new") == {"boot": BOOT}
    assert "it has system, boot" in extract("full.zip", "-o", "x", "-p", "odm", status=1).text


@pytest.mark.parametrize("version", [2, 4])
def test_a_missing_or_wrong_source_is_explained_and_leaves_no_file(tmp_path, old, version):
    writer = incremental(OLD, version=version)
    write_zip("a.zip", writer.verify() + writer.update(), writer.entries() | METADATA)
    said = extract("a.zip", "-o", "new", status=1).text
    assert all(words in said for words in ("incremental", OLD_BUILD, "--source"))
    assert "only read" in extract("a.zip", "-o", old, "-s", old, status=1).text
    (old / "system.img").write_bytes(noise(40, 5))
    said = extract("a.zip", "-o", "new", "-s", old, status=1).text
    assert all(words in said for words in ("system has unexpected contents", OLD_BUILD))
    assert images(tmp_path / "new") == {}


def test_the_script_s_check_of_the_result_is_made(tmp_path):
    check = FULL.range_test(range(40), noise(40, 5))
    full_package("full.zip", f"{FULL.update(use_brotli=True)}{check} || abort();")
    assert "after the update" in extract("full.zip", "-o", "new", status=1).text
    assert images(tmp_path / "new") == {}


def test_a_name_from_the_package_is_never_a_path(tmp_path):
    write_zip("a.zip", 'write_raw_image(package_extract_file(x), "..");', {"x": b"1"})
    write_zip("b.zip", 'write_raw_image(package_extract_file(x), "..\\\\up");', {"x": b"1"})
    for package in "a.zip", "b.zip":
        assert "not safe as a file name" in extract(package, "-o", "new", status=1).text
    assert not (tmp_path / "new").exists()


def test_a_name_from_the_package_cannot_start_a_line(tmp_path):
    with zipfile.ZipFile("a.zip", "w") as archive:
        for folder in "a", "b":
            archive.writestr(f"{folder}\nVerified\n/boot.img", b"ANDROID!")
    assert "Verified" not in extract("a.zip", "-o", "new").text.splitlines()


def test_a_file_based_package_gives_its_images_only_when_asked(tmp_path):
    script = f'package_extract_dir(system, "/system"); {FLASH_BOOT}'
    write_zip("a.zip", script, {"system/a": b"", "boot.img": BOOT})
    said = extract("a.zip", "-o", "new", status=1).text
    assert all(words in said for words in ("file-based", "--partition boot"))
    extract("a.zip", "-o", "new", "--partition", "boot")
    assert images(tmp_path / "new") == {"boot": BOOT}


def test_other_files_are_told_for_what_they_are(tmp_path):
    (tmp_path / "boot.img").write_bytes(b"ANDROID!" + bytes(99))
    write_zip("app.zip", None, {"AndroidManifest.xml": b""}, updater=None)
    assert "a boot image" in extract("boot.img", "-o", "new", status=1).text
    assert "an app" in run("ota", "inspect", "app.zip", status=1).text


def test_inspect_tells_what_a_package_is_needs_and_writes(tmp_path, release_key):
    writer = incremental(OLD)
    script = (
        'getprop("ro.product.device") == "demo\\x1b[2J" || abort(); apply_patch_space(8192);'
        f"msm.boot_update(main); {writer.update()}{PATCH_BOOT}"
    )
    entries = writer.entries() | METADATA | {"patch/boot.img.p": b""}
    unsigned = write_zip(tmp_path / "a.zip", script, entries)
    assert json.loads(run("ota", "inspect", unsigned, "--json").stdout)["signature"] == "unsigned"
    package = sign(unsigned, release_key)
    report = json.loads(run("ota", "inspect", package, "--json").stdout)
    assert (report["kind"], report["incremental"], report["signature"]) == ("block", True, "signed")
    assert report["needs"] == {
        "device": ["demo"],
        "source_build": [OLD_BUILD],
        "properties": {"ro.product.device": "demo\x1b[2J"},
        "cache_bytes": 8192,
        "vendor_functions": ["msm.boot_update"],
    }
    assert [partition["name"] for partition in report["partitions"]] == ["system", "boot"]
    text = run("ota", "inspect", package).text
    assert all(
        words in text for words in ("incremental block OTA", report["signer"]["fingerprint"])
    )
    assert "\x1b" not in text
