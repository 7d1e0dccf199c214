"""The example's boot script under Debian's U-Boot. Its kernels only restart the board."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import pytest

from otatools.ramdisk.fit import pack_fit
from tests.support.commands import needs, run
from tests.support.qemu import ARM_U_BOOT, TIME_LIMIT, Disk
from updater.device.slots import NEW_SLOT_TRIES, BootControl, SlotState

SCRIPT = Path(__file__).parents[2] / "examples/board/boot.cmd"

pytestmark = [
    needs("qemu-system-aarch64", "mkimage", "sgdisk", "mke2fs"),
    pytest.mark.skipif(not ARM_U_BOOT.exists(), reason="needs u-boot-qemu"),
    pytest.mark.xdist_group("arm"),
]

# An arm64 Image's header, which branches past itself to PSCI's SYSTEM_RESET: w0 = 0x84000009; hvc.
KERNEL = struct.pack("<2I6Q4sI", 0x14000010, 0, 0, 4096, 0b1010, 0, 0, 0, b"ARM\x64", 0)
KERNEL += struct.pack("<3I", 0x52800120, 0x72B08000, 0xD4000002)
IMAGE = pack_fit(KERNEL, bytes(70_000), None, "arm64", 0x40400000)
SKIP_THE_COUNTDOWN = b"\n" * 40 + b"run bootcmd_virtio0; poweroff\n"
GOOD = SlotState(15, 1, successful=True)
UPDATED = BootControl.fresh("a").with_active("b")


class UBoot:
    def __init__(self, folder, images=("recovery", "boot_a", "boot_b")):
        run("mkimage", "-T", "script", "-C", "none", "-d", SCRIPT, folder / "boot.scr")
        self.disk = Disk(folder / "disk.img", dict.fromkeys(["loader", "misc", *images], 2))
        self.disk.make_ext4("loader", {"boot.scr": (folder / "boot.scr").read_bytes()})
        for name in images:
            self.disk.write(name, IMAGE)

    @property
    def control(self):
        return BootControl.unpack(self.disk.read("misc")[2048:2080])

    @control.setter
    def control(self, control):
        self.disk.write("misc", control.pack(), at=2048)

    def boot(self, drive=""):
        """The partition whose kernel ran, and the slot that it was told."""
        console = run(
            *("qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a53", "-m", 256, "-no-reboot"),
            *("-nic", "none", "-nodefaults", "-display", "none", "-serial", "stdio"),
            *("-bios", ARM_U_BOOT, "-drive", f"file={self.disk.path},format=raw,if=virtio{drive}"),
            input=SKIP_THE_COUNTDOWN,
            timeout=TIME_LIMIT,
        ).text
        print(console)
        assert not re.search("Unknown command|syntax error|Usage:", console)
        if "Starting kernel" not in console:
            return None
        image, arguments = re.findall(r"Starting (\w+) with (.*)", console)[-1]
        return image, "".join(re.findall(r"androidboot.slot_suffix=_(\w)", arguments))


@pytest.fixture
def board(tmp_path):
    return UBoot(tmp_path)


def test_a_new_slot_uses_up_its_tries_and_the_old_one_returns(board):
    assert NEW_SLOT_TRIES > 2
    board.control = expected = replace(UPDATED, b=SlotState(15, 2), spare=b"vendor's")
    for slot in "bba":
        assert board.boot() == (f"boot_{slot}", slot)
        assert board.control == (expected := expected.after_starting(slot))


@pytest.mark.parametrize(
    "control",
    [
        UPDATED,
        UPDATED.after_starting("b").with_successful("b"),
        BootControl(SlotState(15, 3), GOOD, "a"),
        BootControl(GOOD, GOOD, "b"),
        BootControl(replace(GOOD, corrupted=True), SlotState(1, 0, successful=True), "a"),
    ],
)
def test_it_picks_and_records_what_the_virtual_bootloader_would(board, control):
    board.control = control
    assert board.boot() == (f"boot_{control.active}", control.active)
    assert board.control == control.after_starting(control.active)


def test_the_bcb_starts_recovery_on_the_proven_slot_and_is_left_as_it_is(board):
    board.control = UPDATED.after_starting("b")
    board.disk.ask_recovery_for("--wipe_data")
    before = board.disk.read("misc")
    assert board.boot() == ("recovery", "a")
    assert board.disk.read("misc") == before


def test_a_damaged_control_block_and_another_command_are_ignored(board):
    board.control = UPDATED
    board.disk.write("misc", b"\1", at=2070)
    board.disk.write("misc", b"boot-recoveryX")
    before = board.disk.read("misc")
    assert board.boot() == ("boot_a", "a")
    assert board.disk.read("misc") == before


def test_a_damaged_image_gives_way_at_once(board):
    board.control = UPDATED
    board.disk.write("boot_b", b"damage", at=60_000)
    assert board.boot() == ("boot_a", "a")
    assert board.control == UPDATED.after_starting("b").after_starting("a")


def test_a_try_that_cannot_be_counted_is_not_made(board):
    board.control = UPDATED
    assert board.boot(",readonly=on") == ("boot_a", "a")


def test_with_no_bootable_slot_recovery_starts(board):
    board.control = BootControl(SlotState(0, 1, successful=True), SlotState(15, 0), "b")
    assert board.boot() == ("recovery", "a")


@pytest.mark.parametrize(
    ("status", "source", "control", "started"),
    [
        (2, 0, replace(UPDATED, b=SlotState(15, 0)), ("boot_a", "a")),
        (3, 0, replace(UPDATED, b=SlotState(15, 0)), ("recovery", "b")),
        (3, 0, None, ("boot_b", "b")),
        (3, 1, BootControl(SlotState(14, 1), GOOD, "b"), ("boot_a", "a")),
    ],
)
def test_the_old_slot_returns_only_until_a_merge_begins(board, status, source, control, started):
    if control:
        board.control = control
    board.disk.write("misc", struct.pack("<BIBB", 2, 0x56740AB0, status, source), at=32768)
    assert board.boot() == started


def test_a_board_with_no_slots(tmp_path):
    board = UBoot(tmp_path, ["recovery", "boot"])
    assert board.boot() == ("boot", "")
    board.disk.ask_recovery_for()
    assert board.boot() == ("recovery", "")
