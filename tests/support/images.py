"""Partitions in memory, and file system images made by their own tools."""

import contextlib
import os
import random
import tempfile

from tests.support.commands import run
from updater.base.block_device import BlockDevice
from updater.device.files import FileType
from updater.device.virtual.image_volume import open_image_volume
from updater.device.virtual.namespace import Namespace
from updater.device.virtual.store import Store


class MemoryPartition(BlockDevice):
    """`log` has each write as (offset, bytes) and each barrier as None."""

    def __init__(self, contents, name="system"):
        self.data = bytearray(contents)
        self.log = []
        super().__init__(name, len(self.data), writable=True)

    def sync(self):
        self.log.append(None)

    def close(self):
        pass

    def _read(self, offset, length):
        return bytes(memoryview(self.data)[offset : offset + length])

    def _write(self, offset, data):
        self.log.append((offset, bytes(data)))
        self.data[offset : offset + len(data)] = data


@contextlib.contextmanager
def mounted(partition, fs_type="auto"):
    """The image's files, at the root. Changes are written back on the way out."""
    with tempfile.TemporaryDirectory() as scratch:
        os.mkdir(f"{scratch}/spool")
        store = Store(scratch, durable=False)
        volume = open_image_volume(partition, fs_type, store, "spool", store)
        with contextlib.closing(volume):
            yield Namespace(volume)
            volume.sync()


def sample_tree(folder):
    """Files of each size and kind that file systems store in a way of their own."""
    noise = random.Random(1).randbytes
    for name in "bin", "etc/deep/er", "many", "empty":
        (folder / name).mkdir(parents=True)
    (folder / "build.prop").write_bytes(b"ro.x=1\n")
    (folder / "etc/nothing").touch()
    (folder / "etc/hundred").write_bytes(noise(100))
    (folder / "etc/block").write_bytes(noise(4096))
    (folder / "etc/deep/er/text").write_bytes(b"".join(b"line %d\n" % n for n in range(40_000)))
    (folder / "bin/sh").write_bytes(noise(70_001))
    (folder / "bin/sh").chmod(0o4750)
    os.link(folder / "bin/sh", folder / "etc/deep/ash")
    (folder / "bin/short").symlink_to("sh")
    (folder / "bin/long").symlink_to("/" + "far/" * 40 + "away")
    with (folder / "holes").open("wb") as holes:
        for index in range(12):
            holes.seek(index * 40_960)
            holes.write(noise(4096))
    for index in range(150):
        (folder / "many" / f"a rather long file name, number {index}").write_bytes(b"%d" % index)
    return folder


def host_contents(folder):
    """Like `contents`, for a folder of the host."""
    found = {}
    for path in folder.rglob("*"):
        held = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        found[f"/{path.relative_to(folder)}"] = path.lstat().st_mode & 0o7777, held
    return found


def contents(files):
    """By path: the mode, and a symlink's target or a file's bytes."""
    return {
        path: (info.mode, info.link or (info.type is FileType.FILE and files.read_bytes(path)))
        for path, info in files.walk("/")
    }


def ext4_image(path, tree, *options, size="6M"):
    run("mke2fs", "-q", "-F", "-t", "ext4", "-b", "4096", "-I", "256", "-N", "512", "-O",
        "^has_journal", *options, "-d", tree, path, size)  # fmt: skip
    return path


def flash_ext4(phone, files, *options, partition="system"):
    """Gives a Phone's partition an image of these files, by name."""
    tree = phone.scratch / f"{partition}-tree"
    tree.mkdir()
    for name, data in files.items():
        (tree / name).write_bytes(data)
    image = ext4_image(phone.scratch / f"{partition}.img", tree, *options)
    phone.write(f"/dev/block/by-name/{partition}", image.read_bytes())


def check_ext4(partition, path):
    """e2fsck finds nothing, not even the wrong totals for which it exits with 0."""
    path.write_bytes(partition.data)
    report = run("e2fsck", "-fn", path).text
    assert "? no" not in report, report


@contextlib.contextmanager
def damaged(partition, places, edits):
    """Changes bytes for a while. Each edit picks one of the places, and a new value."""
    changes = {places[choice % len(places)]: value for choice, value in edits}
    before = {place: partition.data[place] for place in changes}
    try:
        for place, value in changes.items():
            partition.data[place] = value
        yield
    finally:
        for place, value in before.items():
            partition.data[place] = value
