"""The Linux device's file and partition operations, on a temporary folder."""

import errno
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.device.files import Attributes, FileType
from updater.device.linux.files import LinuxFiles
from updater.device.linux.partition import LinuxPartition
from updater.errors import DeviceError

files = LinuxFiles()


def test_writes_links_and_removes_a_tree(tmp_path):
    files.make_directories(f"{tmp_path}/a/b", lasting=True)
    files.replace(f"{tmp_path}/a/b/file", b"one", 0o600)
    with files.create(f"{tmp_path}/a/b/file", append=True) as writer:
        writer.write(b" two")
    files.symlink("b/file", f"{tmp_path}/a/link")
    files.sync_volume(f"{tmp_path}/a/link")

    tree = dict(files.walk(f"{tmp_path}/a"))
    assert [info.type for info in tree.values()] == ["directory", "file", "symlink"]
    assert tree[f"{tmp_path}/a/b/file"].mode == 0o600
    assert tree[f"{tmp_path}/a/link"].link == "b/file"
    assert files.info(f"{tmp_path}/a/link", follow=True).type is FileType.FILE
    assert files.read_bytes(f"{tmp_path}/a/link".lstrip("/")) == b"one two"

    files.remove_tree(f"{tmp_path}/a")
    assert files.names(str(tmp_path)) == []


def test_the_owner_is_set_before_the_mode_and_no_link_is_followed(tmp_path):
    files.write(f"{tmp_path}/su", [b"x"])
    files.symlink("su", f"{tmp_path}/link")

    files.set_attributes(f"{tmp_path}/su", Attributes(os.getuid(), os.getgid(), 0o4750))
    files.set_attributes(f"{tmp_path}/link", Attributes(mode=0o777))

    assert files.info(f"{tmp_path}/su").mode == 0o4750


@pytest.mark.parametrize(("path", "code"), [("", errno.ENOENT), ("/a\0b", errno.EINVAL)])
def test_what_is_no_path_is_an_os_error(path, code):
    with pytest.raises(OSError, match=os.strerror(code)):
        files.info(path)


def test_a_failed_symlink_names_its_path(tmp_path):
    with pytest.raises(FileExistsError) as failure:
        files.symlink("target", str(tmp_path))
    assert failure.value.filename == str(tmp_path)


@given(st.integers(0, 20000), st.integers(0, 20000), st.sampled_from(["zero", "discard"]))
def test_storage_with_no_ioctls_is_erased_by_writing(tmp_path, offset, length, verb):
    image = tmp_path / "image"
    image.write_bytes(b"x" * 40000)
    with LinuxPartition("boot", str(image), writable=True) as partition:
        getattr(partition, verb)(offset, length)
        with pytest.raises(DeviceError, match="40000 bytes"):
            partition.write(39999, b"ab")
    assert image.read_bytes() == (b"x" * offset + bytes(length)).ljust(40000, b"x")
