"""`recovery push`, `pull` and `ls`."""

import json
import os
import random

from tests.support.commands import needs, run
from tests.support.devices import BY_NAME
from updater.base.sizes import MIB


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
