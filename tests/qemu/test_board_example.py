"""examples/board/run: five boots of an arm64 board, from U-Boot on. The first run downloads."""

from pathlib import Path

import pytest

from tests.support.commands import needs, run
from tests.support.qemu import ARM_U_BOOT, TIME_LIMIT

pytestmark = [
    needs("apt-get", "cpio", "dtc", "mke2fs", "mkimage", "qemu-system-aarch64", "sgdisk", "zstd"),
    pytest.mark.skipif(not ARM_U_BOOT.exists(), reason="needs u-boot-qemu"),
    pytest.mark.xdist_group("arm"),
]


def test_the_board_updates_itself_and_is_reset(tmp_path):
    example = Path(__file__).parents[2] / "examples/board/run"

    output = run(example, tmp_path / "a board", timeout=5 * TIME_LIMIT).text

    assert "Build 2 is running in slot b. Photos in /data: 0" in output
    assert "OK: the board has updated itself" in output
    for image in tmp_path.glob("*/*.img"):
        image.unlink()  # they are large
