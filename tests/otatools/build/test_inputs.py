import contextlib
import gzip
import json
import struct
import tempfile
import zipfile
from pathlib import Path

import brotli
import lz4.block
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otatools.build import brotli_stream
from otatools.build.errors import BuildError
from tests.support.builds import (
    BLOCK,
    Link,
    build,
    entry,
    metadata_of,
    noise,
    prose,
    target_files,
    write_tree,
)
from tests.support.commands import needs, run
from updater.base.sizes import MIB
from updater.errors import UpdaterError
from updater.package.zip_writer import zip_folder

BOOT = {
    "BOOT/kernel": noise(5000),
    "BOOT/cmdline": "console=ttyS0\r\n",
    "BOOT/base": "0x80000000\n",
    "BOOT/RAMDISK/init": "program",
    "BOOT/RAMDISK/sbin/ueventd": Link("../init"),
}


@pytest.mark.parametrize("kind", ["file", "block", "ab"])
def test_the_bytes_depend_on_neither_cores_nor_zipping(release_key, tmp_path, monkeypatch, kind):
    data = prose(MIB // 8) * 5
    old, new = (
        target_files(tmp_path, number, {"SYSTEM/big": image, "IMAGES/system.img": image, **BOOT})
        for number, image in [(1, data[: MIB // 16]), (2, b"shift" + data)]
    )
    zip_folder(new, tmp_path / "new.zip")
    for source in None, old:
        monkeypatch.setattr("updater.base.threads.core_count", lambda: 1)
        first = build(release_key, new, source, kind).read_bytes()
        monkeypatch.setattr("updater.base.threads.core_count", lambda: 5)
        second = build(release_key, tmp_path / "new.zip", source, kind)
        assert second.read_bytes() == first
        assert zipfile.ZipFile(second).testzip() is None


def test_brotli_works_where_its_c_functions_are_hidden(release_key, tmp_path, monkeypatch):
    monkeypatch.setattr(brotli_stream, "_library", lambda: None)
    image = noise(BLOCK) * 2500
    package = build(release_key, target_files(tmp_path, 1, {"IMAGES/system.img": image}))
    assert brotli.decompress(entry(package, "system.new.dat.br")) == image


def test_brotli_parts_join_into_one_stream_on_any_cores(release_key, tmp_path, monkeypatch):
    image = noise(BLOCK) * 2500
    target, streams = target_files(tmp_path, 1, {"IMAGES/system.img": image}), set()
    for cores in 1, 3:
        monkeypatch.setattr("updater.base.threads.core_count", lambda count=cores: count)
        streams.add(entry(build(release_key, target), "system.new.dat.br"))
    (stream,) = streams
    assert len(stream) < 3 * BLOCK
    assert brotli.decompress(stream) == image


@needs("cpio")
def test_boot_image_is_made_from_its_parts(release_key, tmp_path):
    target = target_files(tmp_path, 1, BOOT, mkbootimg_args="--ramdisk_offset 0x2000000")
    image = entry(build(release_key, target), "boot.img")
    magic, kernel, kernel_at, ramdisk, ramdisk_at = struct.unpack_from("<8s4I", image)
    assert (magic, kernel, kernel_at, ramdisk_at) == (b"ANDROID!", 5000, 0x80008000, 0x82000000)
    assert image[64:78] == b"console=ttyS0\0"
    assert image[2048:7048] == BOOT["BOOT/kernel"]
    listing = run("cpio", "-tv", input=gzip.decompress(image[8192:][:ramdisk])).text
    assert "-rwxr-x---" in listing
    assert "sbin/ueventd -> ../init" in listing


@pytest.mark.parametrize(
    ("version", "size_at", "size"), [(1, 1644, 1648), (2, 1644, 1660), (4, 20, 1584)]
)
def test_later_boot_headers(release_key, tmp_path, version, size_at, size):
    arguments = f"--header_version={version} --pagesize 4096"
    files = BOOT | {"BOOT/dtb": "tree"}
    target = target_files(tmp_path, 1, files, mkbootimg_args=arguments, lz4_ramdisks="true")
    image = entry(build(release_key, target), "boot.img")
    assert struct.unpack_from("<I", image, 40) == (version,)
    assert struct.unpack_from("<I", image, size_at) == (size,)
    assert image[-4096:].startswith(b"tree") == (version == 2)
    (length,) = struct.unpack_from("<I", image, 3 * 4096 + 4)
    assert b"TRAILER!!!" in lz4.block.decompress(image[3 * 4096 + 8 :][:length], MIB)


def test_properties_are_derived_as_since_android_10(release_key, tmp_path):
    system = "ro.product.system.device=generic\nro.build.version.release=12\nro.build.id=S1\n"
    system += "ro.build.version.incremental=7\nro.build.type=user\nro.build.tags=keys\n"
    vendor = "".join(f"ro.product.vendor.{key}=v{key}\n" for key in ("brand", "name", "device"))
    target = target_files(tmp_path, 1, {"SYSTEM/build.prop": system, "VENDOR/build.prop": vendor})
    metadata = metadata_of(build(release_key, target))
    assert metadata["post-build"] == "vbrand/vname/vdevice:12/S1/7:user/keys"
    assert metadata["pre-device"] == "vdevice"


@pytest.mark.parametrize(
    ("files", "kind", "message"),
    [
        ({}, "block", r"has no IMAGES/system\.img.*--type file"),
        ({"BOOT/cmdline": ""}, "file", "nor a BOOT/kernel"),
        ({"IMAGES/system.img": ""}, "block", r"system\.img of .* is empty"),
        ({"SYSTEM/build.prop": "ro.build.date.utc=May"}, "file", "ro.build.date.utc .* 'May'"),
        ({"META/filesystem_config.txt": "system root root 755"}, "file", "line 1 of META/files"),
        ({"META/misc_info.txt": "boot_size=2M", **BOOT}, "file", "boot_size .* not a number"),
        ({"META/misc_info.txt": "boot_size=0x800", **BOOT}, "file", "too large for the boot"),
        ({"META/misc_info.txt": "mkbootimg_args=--x 1", **BOOT}, "file", "--x is not supported"),
        ({"META/ab_partitions.txt": "../system"}, "ab", "cannot name a partition"),
        ({"META/ab_partitions.txt": "odm_a", "IMAGES/odm_a.img": "x"}, "ab", "call it odm.img"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(release_key, tmp_path, files, kind, message):
    target = target_files(tmp_path, 1, files)
    with pytest.raises(BuildError, match=message):
        build(release_key, target, kind=kind)
    assert list(tmp_path.iterdir()) == [target]


INFO, ENGINE = "META/misc_info.txt", "META/update_engine_config.txt"
IN_SUPER = "super_partition_groups=main\nsuper_main_partition_list=system\n"


@pytest.mark.parametrize(
    ("kind", "old", "new", "fields", "message"),
    [
        ("block", {}, {}, {"partial": ("system",)}, "only for --type ab"),
        ("ab", {}, {}, {"two_step": True}, "has no script"),
        ("ab", {}, {}, {"partial": ("system",), "minor_version": 6}, "needs minor version 7"),
        ("ab", {ENGINE: "PAYLOAD_MINOR_VERSION=99"}, {}, {}, "minor version '99'"),
        ("ab", {}, {INFO: IN_SUPER, "META/ab_partitions.txt": "boot"}, {}, "not in META/ab_part"),
        ("block", {}, {INFO: IN_SUPER}, {}, "only one of the two builds has dynamic"),
        ("file", {}, {INFO: IN_SUPER}, {}, "Use --type block"),
        ("block", {}, {INFO: "blockimgdiff_versions=1,2"}, {}, "up to version 2"),
        ("block", {}, {}, {"properties": {"ro.build.version.sdk": "19"}}, "Use --type file"),
        ("block", {}, {"IMAGES/system.map": "/a 5"}, {}, "puts /a at 5, and the image has 1 "),
        ("block", {"SYSTEM/build.prop": ""}, {}, {"downgrade": True}, "date of both builds"),
        ("block", {}, {}, {"properties": {"ro.a": "1\n2"}}, "ro.a .* line break"),
    ],
)
def test_builds_and_options_that_do_not_fit(release_key, tmp_path, kind, old, new, fields, message):
    both = {"IMAGES/system.img": "x", "OTA/bin/updater": "x"}
    source, target = (target_files(tmp_path, n, both | one) for n, one in [(1, old), (2, new)])
    with pytest.raises(BuildError, match=message):
        build(release_key, target, source, kind, **fields)


def test_doubtful_builds_get_warnings(tmp_path):
    files = {f"IMAGES/{name}.img": "x" for name in ("system", "dtbo", "logo")} | BOOT
    files["RECOVERY/RAMDISK/etc/recovery.fstab"] = "/dev/dtbo /dtbo emmc defaults defaults"
    old, new = (target_files(tmp_path, number, files, avb_enable="true") for number in (1, 2))
    words = "--no_signing", "--json", "--prop", "ro.product.device=other", "-i", old, new
    report = json.loads(run("ota", "build", *words, tmp_path / "a.zip").stdout)
    assert report["partitions"] == ["system", "boot", "dtbo"]
    for text in "demo, the target for other", "recovery.fstab has no /logo", "no AVB footer":
        assert text in " ".join(report["warnings"])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("payload.bin", "is an update package"),
        ("system/build.prop", "ota target-files"),
        ("inner/META/misc_info.txt", "inside inner/"),
    ],
)
def test_other_things_are_told_from_target_files(release_key, tmp_path, name, message):
    with pytest.raises(BuildError, match=message):
        build(release_key, write_tree(tmp_path / "input", {name: "x"}))


@pytest.mark.parametrize("command", [["build", "--no_signing"], ["target-files"]])
def test_an_image_in_a_folder_is_never_the_output(tmp_path, command):
    image = write_tree(tmp_path, {"system.img": "mine"}) / "system.img"
    assert "is an input" in run("ota", *command, tmp_path, image, status=1).text
    assert image.read_text() == "mine"


@pytest.mark.parametrize("name", ["SYSTEM/../data/x", "SYSTEM/build.prop/x"])
def test_a_zip_with_an_impossible_path_is_refused(release_key, tmp_path, name):
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        archive.writestr("SYSTEM/build.prop", "ro.product.device=demo")
        archive.writestr(name, "x")
    with pytest.raises(BuildError, match=r"not a plain path|both a folder and a file"):
        build(release_key, tmp_path / "in.zip")


WORDS = ["system", "system/a", "/", "0", "1-2", "9-1", "99999999999", "755", "-1", "=", " ", "\n"]
WORDS += ["\0", "\udcff", "'", "selabel=", "capabilities=0x", "cache_size=", "mkbootimg_args="]
WORDS += ["--base", "--os_version", "super_partition_groups=", "ro.product.device=", "/system ext4"]


@settings(max_examples=40)
@given(
    st.sampled_from(
        [
            *("META/misc_info.txt", "META/filesystem_config.txt", "META/ab_partitions.txt"),
            *("IMAGES/system.map", "SYSTEM/build.prop", "BOOT/base", "BOOT/pagesize"),
            "RECOVERY/RAMDISK/etc/recovery.fstab",
        ]
    ),
    st.lists(st.sampled_from(WORDS), max_size=8).map("".join),
    st.sampled_from(["file", "block", "ab"]),
)
def test_damaged_text_gives_a_package_or_our_own_error(release_key, name, text, kind):
    with tempfile.TemporaryDirectory() as scratch:
        files = {**BOOT, "IMAGES/system.img": noise(3 * BLOCK), name: text}
        target = target_files(Path(scratch), 1, files)
        with contextlib.suppress(UpdaterError):
            assert zipfile.is_zipfile(build(release_key, target, target, kind))
