"""The virtual device's files, held against the host's own kernel."""

import errno
import os
import random
import sys

import pytest

from updater.base.sizes import KIB, MIB
from updater.device.files import Attributes, FileType
from updater.device.virtual.power.faults import Fault, FaultInjector

NAMES = ["a", "b", "c", "a/a", "a/b", "b/a", "a/a/a", "a/../b", "b/./c", "c/a"]


def host_tree(root):
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (os.path.join(folder, name) for name in folders + files):
            name = os.path.relpath(path, root)
            if os.path.islink(path):
                found[name] = os.readlink(path)
            else:
                found[name] = None if os.path.isdir(path) else (root / name).read_bytes()
    return found


def device_tree(files):
    return {
        path.removeprefix("/system/"): files.read_bytes(path)
        if info.type is FileType.FILE
        else info.link
        for path, info in files.walk("/system")
    }


def succeeds(action, *arguments):
    try:
        action(*arguments)
    except OSError:
        return False
    return True


def host_write(path, data):
    with open(path, "wb") as file:
        file.write(data)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's rules for paths")
@pytest.mark.parametrize("seed", range(12))
def test_random_changes_match_linux_and_outlast_a_reopening(phone, tmp_path, seed):
    root, chance = tmp_path / "host", random.Random(seed)
    root.mkdir()
    with phone.open() as device:
        device.ensure_mounted("/system")
        files = device.files
        for step in range(250):
            one, other, data = chance.choice(NAMES), chance.choice(NAMES), b"%d" % step
            link = chance.choice(["a", "b", "c", "a/b"])
            ours, theirs = f"/system/{one}", f"{root}/{one}"
            on_device, on_host = chance.choice(
                [
                    ((files.write, ours, [data]), (host_write, theirs, data)),
                    ((files.make_directory, ours), (os.mkdir, theirs)),
                    ((files.symlink, link, ours), (os.symlink, link, theirs)),
                    ((files.remove, ours), (os.unlink, theirs)),
                    ((files.remove_directory, ours), (os.rmdir, theirs)),
                    (
                        (files.rename, ours, f"/system/{other}"),
                        (os.rename, theirs, f"{root}/{other}"),
                    ),
                ]
            )
            assert succeeds(*on_device) == succeeds(*on_host), (step, on_device)
    with phone.open() as device:
        device.ensure_mounted("/system")
        assert device_tree(device.files) == host_tree(root)


def test_dots_and_symlinks_stay_inside_the_device(phone, tmp_path):
    victim = tmp_path / "victim"
    victim.write_text("host")
    with phone.open() as device:
        files = device.files
        files.symlink(str(victim), "/tmp/link")
        files.make_directories(str(tmp_path))
        files.write("/tmp/link", [b"device"])
        assert files.read_bytes(f"/../../..{victim}") == b"device"
    assert victim.read_text() == "host"


def test_attributes_are_kept_and_a_new_owner_clears_privileges(phone):
    phone.write("/system/su", b"")
    with phone.open() as device:
        device.ensure_mounted("/system")
        device.files.set_attributes("/system/su", Attributes(1, 2, 0o6755, 0xC0, "u:r:su:s0"))
    info = phone.tree("/system")["/system/su"]
    assert (info.uid, info.gid, info.mode, info.capabilities) == (1, 2, 0o6755, 0xC0)
    with phone.open() as device:
        device.ensure_mounted("/system")
        device.files.set_attributes("/system/su", Attributes(uid=0))
        info = device.files.info("/system/su")
    assert (info.mode, info.capabilities, info.label) == (0o755, 0, "u:r:su:s0")


def test_a_volume_holds_no_more_than_its_partition(make_phone):
    with make_phone({"system": 64 * KIB}).open() as device:
        device.ensure_mounted("/system")
        device.files.write("/system/one", [bytes(40 * KIB)])
        with pytest.raises(OSError, match="No space left"):
            device.files.write("/system/two", [bytes(40 * KIB)])
        device.files.remove("/system/one")
        assert device.files.free_space("/system") == 64 * KIB


@pytest.mark.parametrize(
    ("action", "code"),
    [
        (lambda files: files.rename("/tmp/file", "/system/file"), errno.EXDEV),
        (lambda files: files.remove_directory("/system"), errno.EBUSY),
        (lambda files: files.write("/system/file", [b"x"]), errno.EROFS),
        (lambda files: files.write("/tmp/" + "n" * 256, [b"x"]), errno.ENAMETOOLONG),
        (lambda files: files.write("/tmp/a\0b", [b"x"]), errno.EINVAL),
        (lambda files: files.write("/tmp/new/", [b"x"]), errno.EISDIR),
        (lambda files: files.names("/tmp/file"), errno.ENOTDIR),
        (lambda files: files.info(""), errno.ENOENT),
        (lambda files: files.info("/tmp" * 1024), errno.ENAMETOOLONG),
        (lambda files: files.read_bytes("/tmp/loop"), errno.ELOOP),
        (lambda files: files.read_bytes("/tmp/file", limit=MIB - 1), errno.EFBIG),
    ],
)
def test_refusals_have_linuxs_codes(phone, action, code):
    with phone.open() as device:
        device.mount("system", "/system", "ext4", "ro")
        device.files.write("/tmp/file", [bytes(MIB)])
        device.files.symlink("loop", "/tmp/loop")
        with pytest.raises(OSError) as raised:  # noqa: PT011
            action(device.files)
    assert raised.value.errno == code


def test_a_long_journal_is_compacted_with_nothing_lost(phone):
    with phone.open() as device:
        device.ensure_mounted("/data")
        device.files.make_directories("/data/deep/er")
        for number in range(700):
            device.files.write("/data/deep/er/new", [b"%d" % number])
            device.files.rename("/data/deep/er/new", "/data/deep/kept")
    (journal,) = phone.folder.glob("volumes/userdata@*/journal")
    assert journal.stat().st_size < KIB
    assert phone.read("/data/deep/kept") == b"699"
    assert set(phone.tree("/data")) == {"/data/deep", "/data/deep/er", "/data/deep/kept"}


def test_a_record_cut_short_spoils_no_other(phone):
    phone.write("/data/before", b"1")
    (journal,) = phone.folder.glob("volumes/userdata@*/journal")
    journal.write_bytes(journal.read_bytes() + b'\n["link", 0, "to')
    phone.write("/data/after", b"2")
    assert set(phone.tree("/data")) == {"/data/before", "/data/after"}


def test_attributes_that_could_not_be_stored_are_stored_by_a_second_try(phone):
    phone.write("/system/file", b"")
    with phone.open(observer=FaultInjector(Fault.EIO, 1)) as device:
        device.ensure_mounted("/system")
        with pytest.raises(OSError, match="Input/output"):
            device.files.set_attributes("/system/file", Attributes(mode=0o700))
        device.files.set_attributes("/system/file", Attributes(mode=0o700))
    assert phone.tree("/system")["/system/file"].mode == 0o700
