"""An ext4 image is the old one or the new one, whatever stops its writing back."""

import contextlib
import errno
import itertools
import os
import random
import shutil

import pytest

from tests.support.builds import noise
from tests.support.commands import needs, run
from tests.support.devices import BY_NAME
from tests.support.images import ext4_image, flash_ext4
from updater.base.block_device import ExtentDevice
from updater.device.file_image import open_blocks
from updater.device.files import Attributes, FileType
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.power.copies import copy_device
from updater.device.virtual.power.cuts import CutMode, Timeline
from updater.device.virtual.power.recording import Recorder, Recording
from updater.device.virtual.power.replay import replay

pytestmark = needs("mke2fs", "debugfs", "e2fsck", "tune2fs")

OLD = {"kept": noise(9000, 1), "changed": noise(30_000, 2), "log": b"one\n", "gone": b"x"}
NEW = {"moved": OLD["kept"], "changed": b"v2", "log": b"one\ntwo\n", "etc/new": noise(90_000, 3)}


class Stop:
    """Calls `action` before write `number` to the image, and with `onwards` before the later."""

    def __init__(self, number, action, onwards=False, image="partitions/system.img"):
        self.left, self._action, self._onwards, self._image = number, action, onwards, image

    def before(self, operation):
        if operation.name.startswith(self._image):
            self.left -= 1
            if self.left == 0 or (self.left < 0 and self._onwards):
                self._action()


@pytest.fixture
def flashed(phone):
    flash_ext4(phone, OLD)
    return phone


def change(device):
    files = device.files
    device.ensure_mounted("/system")
    files.rename("/system/kept", "/system/moved")
    files.write("/system/changed", [NEW["changed"]])
    with files.create("/system/log", append=True) as log:
        log.write(b"two\n")
    files.remove("/system/gone")
    files.make_directories("/system/etc")
    files.write("/system/etc/new", [NEW["etc/new"]])


def check(folder):
    report = run("e2fsck", "-fn", folder / "partitions/system.img").text
    assert "? no" not in report, report


def files_of(folder):
    with VirtualDevice.open(folder, durable=False) as device:
        device.ensure_mounted("/system")
        paths = [path for path, info in device.files.walk("/system") if info.size]
        found = {path.removeprefix("/system/"): device.files.read_bytes(path) for path in paths}
    check(folder)
    assert not list(folder.glob("changes/*"))
    return found


def killed(folder, work, observer=None):
    """Whether a child process died before the end of the work."""
    if (child := os.fork()) == 0:
        try:
            with VirtualDevice.open(folder, durable=False, observer=observer) as device:
                work(device)
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


def die():
    os._exit(9)


def raising(error):
    def action():
        raise error

    return action


def copies(phone):
    for number in itertools.count(1):
        copy = phone.scratch / f"copy{number}"
        run("cp", "-a", "--sparse=always", phone.folder, copy)
        yield number, copy


def test_after_a_kill_at_any_write_the_next_program_finishes_the_work(flashed):
    for number, copy in copies(flashed):
        was_killed = killed(copy, change, Stop(number, die))
        assert files_of(copy) == NEW
        if not was_killed:
            break
    assert number > 3


def change_in_a_file(phone, path):
    """Returns work that changes a copy of the system image, which lies in a file at `path`."""
    phone.write(path, bytes(512) + (phone.scratch / "system.img").read_bytes())

    def work(device):
        device.ensure_mounted(path)
        whole = open_blocks(device, path, writable=True)
        loop = ExtentDevice("loop:0", whole, [(512, whole.size - 512)])
        device.mount_table.mount_image(loop, "/system", "ext4", False, (path, 512))
        change(device)

    return work


@pytest.mark.parametrize(
    ("path", "stored_in"),
    [
        ("/data/a", "volumes/userdata"),
        ("/sdcard/a", "volumes/sdcard"),
        ("/cache/a", "changes/cache"),
    ],
)
def test_an_image_in_a_file_is_finished_after_a_kill_too(flashed, path, stored_in):
    (empty := flashed.scratch / "empty").mkdir()
    cache = ext4_image(flashed.scratch / "cache.img", empty, size="8M")
    flashed.write(BY_NAME + "cache", cache.read_bytes())
    assert killed(flashed.folder, change_in_a_file(flashed, path), Stop(5, die, image=stored_in))
    flashed.write(BY_NAME + "system", flashed.read(path)[512:])
    assert files_of(flashed.folder) == NEW


def test_changes_to_an_image_file_that_has_gone_are_dropped(flashed):
    work = change_in_a_file(flashed, "/data/a")
    assert killed(flashed.folder, work, Stop(3, die, image="volumes/userdata"))
    with (flashed.folder / "partitions/userdata.img").open("r+b") as userdata:
        userdata.write(noise(8192))
    assert files_of(flashed.folder) == OLD


def test_a_kill_while_mending_is_mended_too(flashed):
    assert killed(flashed.folder, change, Stop(3, die))
    assert killed(flashed.folder, lambda _device: None, Stop(2, die))
    assert files_of(flashed.folder) == NEW


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("onwards", [False, True])
def test_an_error_or_ctrl_c_leaves_a_whole_image(flashed, error, onwards):
    device = flashed.open(observer=Stop(3, raising(error), onwards))
    change(device)
    with pytest.raises(type(error)):
        device.close()
    if not onwards:
        check(flashed.folder)  # at once, for whoever reads the image's file
    assert files_of(flashed.folder) == (NEW if onwards else OLD)


def test_what_was_changed_after_a_sync_outlives_a_kill(flashed):
    def work(device):
        change(device)
        device.sync()
        device.files.rename("/system/etc/new", "/system/etc/newer")
        device.files.set_attributes("/system/changed", Attributes(mode=0o600))
        die()

    assert killed(flashed.folder, work)
    assert files_of(flashed.folder)["etc/newer"] == NEW["etc/new"]
    assert flashed.tree("/system")["/system/changed"].mode == 0o600


def random_changes(device, seed):
    choose, files = random.Random(seed).choice, device.files
    device.ensure_mounted("/system")
    for _ in range(40):
        paths = [path for path, _ in files.walk("/system") if "lost" not in path]
        old, new = choose(paths), f"{choose(['/system', *paths])}/{choose('abc')}"
        with contextlib.suppress(OSError):
            match choose(range(14)):
                case 0 | 1:
                    files.write(choose([old, new]), [noise(choose([0, 5, 9000]), seed)])
                case 2 | 3:
                    with files.create(old, append=True) as writer:
                        writer.write(b"more")
                case 4 | 5 | 6 | 7:
                    files.rename(old, choose([new, choose(paths)]))
                case 8 | 9:
                    files.make_directory(new)
                case 10:
                    files.remove(old)
                case 11:
                    files.symlink("kept", new)
                case 12:
                    files.set_attributes(old, Attributes(uid=seed, mode=0o750))
                case 13:
                    device.sync()


def everything(device):
    device.ensure_mounted("/system")
    return {
        path: (info, info.type is FileType.FILE and device.files.read_bytes(path))
        for path, info in device.files.walk("/system")
    }


@pytest.mark.parametrize("seed", range(3))
def test_any_changes_are_taken_up_whole_and_any_part_of_them_is_sound(flashed, seed):
    image = flashed.folder / "partitions/system.img"
    run("debugfs", "-w", image, input=b"mkdir d\nln log d/link\nsif log links_count 2\n")
    start, cut = flashed.scratch / "start", flashed.scratch / "cut"
    copy_device(flashed.folder, start)
    with flashed.open(observer=(recorder := Recorder(flashed.scratch / "recording"))) as device:
        random_changes(device, seed)
        meant, recording = everything(device), Recording.load(recorder.path)
    timeline, luck = Timeline(recording.entries), random.Random(seed)
    points = timeline.points()
    for point, mode in (points[-1], CutMode.KEPT), *((luck.choice(points), m) for m in CutMode):
        copy_device(start, cut)
        replay(recording, timeline.survivors(point, mode, luck), cut)
        with VirtualDevice.open(cut, durable=False) as device:
            found = everything(device)
        check(cut)
        assert found == meant or (point, mode) != (points[-1], CutMode.KEPT)


def test_changes_left_behind_do_not_reach_another_image(flashed):
    assert killed(flashed.folder, lambda device: (change(device), die()))
    shutil.move(flashed.folder / "changes", flashed.scratch / "changes")
    flash_ext4(flashed, {"other": b"image"}, partition="cache")
    shutil.copy(flashed.scratch / "cache.img", flashed.folder / "partitions/system.img")
    shutil.move(flashed.scratch / "changes", flashed.folder / "changes")
    assert files_of(flashed.folder) == {"other": b"image"}


def test_a_killed_tune2fs_is_undone(flashed):
    before = (flashed.folder / "partitions/system.img").read_bytes()
    options = ["-O", "quota"]
    assert killed(flashed.folder, lambda device: device.tune("system", options), Stop(2, die))
    assert (flashed.folder / "partitions/system.img").read_bytes() != before
    assert files_of(flashed.folder) == OLD
    assert (flashed.folder / "partitions/system.img").read_bytes() == before


@needs("bwrap")
def test_a_full_host_is_named(flashed):
    small, big = flashed.scratch / "small", flashed.scratch / "big"
    small.mkdir()
    big.write_bytes(noise(1_500_000, 4))
    commands = (
        f"cp -a --sparse=always {flashed.folder} dev; recovery push -d dev {big} /system/big;"
        "recovery ls -d dev /system && e2fsck -fn dev/partitions/system.img"
    )
    jail = "bwrap", "--dev-bind", "/", "/", "--size", 2_500_000, "--tmpfs", small, "--chdir", small
    done = run(*jail, "sh", "-c", commands)
    assert "No space left on device: this machine's disk is full" in done.text
    assert b"kept" in done.stdout
    assert b"big" not in done.stdout


def test_a_folder_that_ignores_case_has_one_spelling_of_a_name(phone):
    flash_ext4(phone, {}, "-O", "casefold")
    image = phone.folder / "partitions/system.img"
    run("debugfs", "-w", image, input=b"mkdir d\nsif d flags 0x40080000\n")
    phone.write("/system/d/Sub/Straße", b"first")
    phone.write("/system/d/SUB/STRASSE", b"second")
    phone.write("/system/D", b"the root minds case")
    phone.write("/system/d/a\udcff", b"not UTF-8")
    phone.write("/system/d/A\udcff", b"so its case counts")
    with phone.open() as device:
        device.ensure_mounted("/system")
        device.files.write("/system/d/\u00e9", [b"composed"])
        device.files.write("/system/d/other", [b"renamed"])
        device.files.rename("/system/d/OTHER", "/system/d/E\u0301")
    assert files_of(phone.folder) == {
        "D": b"the root minds case",
        "d/Sub/Straße": b"second",
        "d/a\udcff": b"not UTF-8",
        "d/A\udcff": b"so its case counts",
        "d/\u00e9": b"renamed",
    }


@needs("bwrap")
def test_a_read_only_folder_can_be_looked_at_and_not_changed(flashed):
    flashed.write("/data/photo", b"a photo")
    with flashed.open() as device, device.open_partition("userdata") as userdata:
        marker = userdata.read(0, 4096)
    flashed.write(BY_NAME + "cache", marker)  # a raw copy, which has yet to get files of its own

    def recovery(verb, *arguments, status=0):
        jail = "bwrap", "--dev-bind", "/", "/", "--ro-bind", flashed.folder, flashed.folder
        return run(*jail, "recovery", verb, "-d", flashed.folder, *arguments, status=status)

    assert "system" in recovery("status").text
    assert "kept" in recovery("ls", "/system").text
    assert recovery("pull", "/system/kept", "-").stdout == OLD["kept"]
    assert recovery("pull", "/cache/photo", "-").stdout == b"a photo"
    for words in ["boot", "--wipe_data"], ["push", flashed.scratch / "system.img", "/tmp/x"]:
        assert "read-only" in recovery(*words, status=1).text.lower()
    assert killed(flashed.folder, change, Stop(2, die))
    assert "read-only" in recovery("ls", "/system", status=1).text  # the image is half written
