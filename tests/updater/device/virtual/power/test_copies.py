import os

from updater.base.sizes import MIB
from updater.device.virtual.power.copies import copy_device, space_taken


def small_files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {p.relative_to(folder): p.read_bytes() for p in paths if p.stat().st_size <= 16 * MIB}


def test_a_copy_is_sparse(phone, tmp_path):
    phone.write("/data/photo", b"x" * 5000)
    copy_device(phone.folder, tmp_path / "copy")
    assert small_files(tmp_path / "copy") == small_files(phone.folder)
    assert space_taken(tmp_path / "copy") < MIB


def test_copying_again_redoes_only_what_has_changed(phone, tmp_path):
    phone.write("/data/photo", b"x")
    original, phone.folder = phone.folder, tmp_path / "copy"
    copy_device(original, phone.folder)
    os.link(phone.folder / "partitions/recovery.img", tmp_path / "untouched")
    phone.write("/dev/block/by-name/boot", b"changed")
    phone.write("/system/new", b"x")
    with phone.open() as device:
        device.format("userdata", "ext4")
    copy_device(original, phone.folder)
    assert small_files(phone.folder) == small_files(original)
    assert (tmp_path / "untouched").samefile(phone.folder / "partitions/recovery.img")


def test_a_host_without_copy_file_range(phone, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "copy_file_range", raising=False)
    phone.write("/dev/block/by-name/system", bytes(range(256)) * 10_000)
    copy_device(phone.folder, tmp_path / "copy")
    assert small_files(tmp_path / "copy") == small_files(phone.folder)
