"""examples/board/run: five boots of an arm64 board, from U-Boot on. The first run downloads."""

import shutil
from pathlib import Path

import pytest

from tests.support.commands import SEARCH_PATH, needs, run
from tests.support.qemu import ARM_U_BOOT, TIME_LIMIT
from tests.support.terminal import Terminal

EXAMPLE = Path(__file__).parents[2] / "examples/board"

pytestmark = [
    needs("apt-get", "cpio", "dtc", "mke2fs", "mkimage", "qemu-system-aarch64", "sgdisk", "zstd"),
    pytest.mark.skipif(not ARM_U_BOOT.exists(), reason="needs u-boot-qemu"),
    pytest.mark.xdist_group("arm"),
]


def test_the_board_updates_itself_and_is_reset(tmp_path):
    output = run(EXAMPLE / "run", tmp_path / "a board", timeout=5 * TIME_LIMIT).text

    assert "Build 2 is running in slot b. Photos in /data: 0" in output
    assert "OK: the board has updated itself" in output
    for image in tmp_path.glob("*/*.img"):
        image.unlink()  # they are large


def test_on_a_terminal_the_board_is_built_to_wait_and_gets_the_keyboard(tmp_path):
    """Scripts that only print their arguments stand in for the build and for QEMU."""
    shutil.copy(EXAMPLE / "run", tmp_path)
    for name in "build", "qemu-system-aarch64":
        (tmp_path / name).write_text(f'#!/bin/sh\nfor last; do :; done; echo "{name}: $last"\n')
        (tmp_path / name).chmod(0o755)

    with Terminal("env", f"PATH={tmp_path}:{SEARCH_PATH}", tmp_path / "run", tmp_path) as screen:
        assert screen.finish() == 0

    assert "build: yes" in screen.text
    assert "qemu-system-aarch64: mon:stdio" in screen.text
