"""Whatever a stored file of a device holds, the device opens or the file is named."""

import json
import re

import pytest

from tests.support.commands import needs
from tests.support.images import flash_ext4
from updater.device.transfer import listing
from updater.errors import DeviceError

NO_OBJECTS = b"{", b"[]", b"7", b"{}", b'{"format": "1"}', b"\xff", b"[" * 100_000


def require_refusal(phone, path, contents, complaint="is damaged"):
    for each in contents:
        path.write_bytes(each if isinstance(each, bytes) else json.dumps(each).encode())
        expected = f"{re.escape(str(path))} {complaint}"
        with pytest.raises(DeviceError, match=expected), phone.open() as device:
            list(listing(device, "/system", recursive=True))


def test_device_json(phone):
    path = phone.folder / "device.json"
    sound = json.loads(path.read_text())
    changes = [
        {"partitions": {"../escape": 1}},
        {"partitions": {"misc": -1}},
        {"partitions": {"misc": 2**64}},
        {"properties": {"a": 1}},
        {"properties": {"a": "\ud800"}},
        {"slot": "c"},
        {"virtual_ab": True},
        {"surprise": 1},
    ]
    require_refusal(phone, path, [b"", *NO_OBJECTS, *(sound | change for change in changes)])
    newer = "has format 3, and this release reads up to 2"
    require_refusal(phone, path, [sound | {"format": 3}], newer)


def test_recovery_json(phone):
    path = phone.folder / "recovery.json"
    wrong = {"format": 1, "android": "x"}, {"format": 1, "kind": []}
    require_refusal(phone, path, [b"", *NO_OBJECTS, *wrong])
    require_refusal(phone, path, [{"format": 2}], "has format 2")


def test_a_journal(phone):
    phone.write("/system/file", b"x")
    (path,) = phone.folder.glob("volumes/system@*/journal")
    access = 0, 0, 0o644, 0, None
    records = [
        {},
        ["link", 0, "..", 5, "directory", None, *access],
        ["link", 0, "../outside", 5, "file", None, *access],
        ["link", 0, "\ud800", 5, "file", None, *access],
        ["link", 0, "root", 0, "directory", None, *access],
        ["link", 0, "a", 5, "symlink", 7, *access],
        ["link", 0, "a", 5, "fifo", None, *access],
        ["set", 0, "root", 0, 0o644, 0, None],
        ["set", 0, 0, 0, -1, 0, None],
        ["set", 0, 0, 0, 0o644, 0, 7],
        ["set", 0],
    ]
    sound = path.read_bytes()
    require_refusal(phone, path, records, "is damaged: line 1")
    path.write_bytes(b'\n["link", 0, "cut sh' + sound + b"\n\0\0\0")  # as a crash leaves it
    assert list(phone.tree("/system")) == ["/system/file"]


@needs("mke2fs")
def test_changes_that_were_left_behind(phone):
    flash_ext4(phone, {"file": b"x"})
    image = (phone.folder / "partitions/system.img").read_bytes()
    (folder := phone.folder / "changes/system@0123456789ab").mkdir(parents=True)
    sound = {"format": 1, "round": 1, "facts": {}}
    facts = [], {"numbers": [1]}, {"numbers": [["a", 1]]}, {"file": ["data"]}, {"surprise": 1}
    wrong = [{"format": 1}, sound | {"round": "1"}, *(sound | {"facts": each} for each in facts)]
    require_refusal(phone, folder / "state", [*NO_OBJECTS, *wrong])
    require_refusal(phone, folder / "state", [{"format": 2}], "has format 2")

    (folder / "state").write_text(json.dumps(sound))
    record = (1024).to_bytes(8, "little") + (4).to_bytes(4, "little") + b"\1past"
    require_refusal(phone, folder / "undo.1", [record + record[:cut] for cut in (5, 12, 15)])
    assert (phone.folder / "partitions/system.img").read_bytes() == image
    (folder / "state").write_bytes(b"")
    assert "/system/file" in phone.tree("/system")
    assert not folder.exists()
