"""`recovery push`, `pull` and `ls`."""

import json
import os
import random

from tests.support.commands import needs, run
from tests.support.devices import BY_NAME
from updater.base.block_device import ExtentDevice
from updater.base.sizes import MIB
from updater.device.virtual.partition import HostPartition
from updater.device.virtual.state import image_name
from updater.device.virtual.store import Store


def test_a_folder_goes_there_and_back_with_modes_and_symlinks(phone, tmp_path):
    source, copy = tmp_path / "source", tmp_path / "new/copy"
    (source / "bin").mkdir(0o750, parents=True)
    (source / "bin/s u").write_text("su")
    (source / "bin/s u").chmod(0o4711)
    (source / "link").symlink_to("/etc/passwd")
    phone("push", source, "/system/deep")
    listed = json.loads(phone("ls", "-R", "--json", "/system/deep").stdout)
    assert [(e["path"], e["type"], e["mode"], e["link"]) for e in listed] == [
        ("/system/deep/bin", "directory", 0o750, None),
        ("/system/deep/bin/s u", "file", 0o4711, None),
        ("/system/deep/link", "symlink", 0o777, "/etc/passwd"),
    ]
    for _ in range(2):
        phone("pull", "/system/deep", copy)
    assert (copy / "bin/s u").read_text() == "su"
    assert (copy / "bin/s u").stat().st_mode & 0o7777 == 0o711
    assert os.readlink(copy / "link") == "/etc/passwd"


def test_a_file_goes_into_a_folder_and_in_place_of_a_symlink(phone, tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "tool").symlink_to("/data/other")
    phone.write("/data/tool", b"old")
    phone("push", source, "/data")
    (tmp_path / "tool").write_text("new")
    phone("push", tmp_path / "tool", "/data")
    assert phone("ls", "/data/tool").text.split()[-2:] == ["3", "/data/tool"]
    phone("pull", "/data/tool", f"{tmp_path}/copy/")
    assert (tmp_path / "copy/tool").read_text() == "new"


def test_what_cannot_be_pushed_is_named(phone, tmp_path):
    (source := tmp_path / "source").mkdir()
    os.mkfifo(source / "pipe")
    assert "pipe is no file" in phone("push", source, "/data", status=1).text
    (tmp_path / "big").touch()
    os.truncate(tmp_path / "big", 17 * MIB)
    phone.write("/system/big", b"old")
    assert (
        "17 MiB, and 16 MiB are free" in phone("push", tmp_path / "big", "/system", status=1).text
    )
    assert phone.read("/system/big") == b"old"


def test_a_pull_does_not_follow_the_symlink_of_an_earlier_one(phone, tmp_path):
    outside, copy = tmp_path / "outside", tmp_path / "copy"
    outside.mkdir()
    copy.mkdir()
    (copy / "etc").symlink_to(outside)
    phone.write("/system/etc/file", b"x")
    phone("pull", "/system", copy)
    assert (list(outside.iterdir()), (copy / "etc/file").read_text()) == ([], "x")


def test_an_image_too_large_is_refused_whole(phone, tmp_path):
    (tmp_path / "big").write_bytes(b"x" * (MIB + 1))
    assert "does not fit" in phone("push", tmp_path / "big", BY_NAME + "boot", status=1).text
    assert phone("pull", BY_NAME + "boot", "-").stdout == bytes(MIB)


@needs("img2simg")
def test_a_sparse_image_is_expanded(phone, tmp_path):
    image = random.Random(0).randbytes(8192) + bytes(40960) + b"\1\2\3\4" * 2048
    (tmp_path / "raw").write_bytes(image)
    run("img2simg", tmp_path / "raw", tmp_path / "sparse")
    phone.write(BY_NAME + "boot", b"\xff" * MIB)
    phone("push", tmp_path / "sparse", BY_NAME + "boot")
    assert phone.read(BY_NAME + "boot") == image.ljust(MIB, b"\xff")


def test_what_is_missing_is_named_and_nothing_is_made(phone, tmp_path):
    assert "/data/none: No such file" in phone("pull", "/data/none", tmp_path / "x", status=1).text
    assert "it has boot" in phone("pull", BY_NAME + "none", tmp_path / "x", status=1).text
    assert not (tmp_path / "x").exists()


def test_names_stay_text(phone):
    phone.write("/data/a\x1b[2J\nb", b"")
    assert phone("ls", "/data").text.endswith("/data/a\\x1b[2J\\nb\n")


def test_partitions_are_listed_by_name(phone):
    assert f"{MIB} {BY_NAME}boot\n" in phone("ls", BY_NAME).text


def test_pulling_a_partition_warns_if_its_files_are_elsewhere(phone, tmp_path):
    assert not phone("pull", BY_NAME + "system", tmp_path / "blank.img").stderr
    phone.write("/system/file", b"kept apart")
    assert b"only a marker" in phone("pull", BY_NAME + "system", "-").stderr
    assert not phone("pull", "/system/file", "-").stderr


def test_holes_are_not_read_when_a_partition_is_pulled(tmp_path):
    """Reading a terabyte of zeros would outlast the command's time limit."""
    data = random.Random(1).randbytes(MIB + 5)
    (tmp_path / "data.img").write_bytes(data)
    run("recovery", "init", "dev", "--partition", "huge=1024G", cwd=tmp_path)
    run("recovery", "push", "-d", "dev", "data.img", BY_NAME + "huge", cwd=tmp_path)
    run("recovery", "pull", "-d", "dev", BY_NAME + "huge", "copy.img", cwd=tmp_path, timeout=60)
    with open(tmp_path / "copy.img", "rb") as copy:
        assert copy.read(2 * MIB) == data.ljust(2 * MIB, b"\0")
        assert copy.seek(0, os.SEEK_END) == 1 << 40


def test_the_data_of_scattered_extents_is_found_between_their_holes(tmp_path):
    (tmp_path / image_name("super")).parent.mkdir()
    with open(tmp_path / image_name("super"), "wb") as image:
        image.truncate(64 * MIB)
    base = HostPartition(Store(tmp_path, durable=False), "super", 64 * MIB, True)
    with ExtentDevice("system", base, [(40 * MIB, 8 * MIB), (MIB, 8 * MIB)]) as system:
        system.write(7 * MIB, b"x" * 2 * MIB)
        base.write(20 * MIB, b"another's")
        assert list(system.data_ranges(0, system.size)) == [(7 * MIB, 8 * MIB), (8 * MIB, 9 * MIB)]
