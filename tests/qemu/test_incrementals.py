"""Block and A/B incrementals, which need the compiled libraries, on real block devices."""

import pytest

from tests.support.builds import as_lines, build, noise, properties, prose, write_tree
from tests.support.qemu import Disk
from updater.base.sizes import MIB
from updater.device.slots import BootControl

pytestmark = pytest.mark.xdist_group("qemu")

OLD = noise(MIB // 4) + prose(MIB // 4) + bytes(MIB // 4)
NEW = bytes(MIB // 4) + prose(MIB // 4).replace(b"abc", b"cba") + noise(MIB // 4) + prose(8192, 1)


def test_applies_incrementals_from_the_shell(board, release_key, tmp_path):
    def incremental(kind, name):
        old = write_tree(tmp_path / f"{kind}1", {f"{name}.img": OLD})
        new = write_tree(tmp_path / f"{kind}2", {f"{name}.img": NEW})
        both = {"properties": properties(2), "source_properties": properties(1)}
        return build(release_key, new, old, kind, **both).read_bytes()

    sizes = {"misc": 1, "cache": 16, "system": 1, "boot_a": 1, "boot_b": 1, "userdata": 16}
    board.disk = disk = Disk(tmp_path / "ab.img", sizes)
    for name in "cache", "userdata":
        disk.make_ext4(name)
    for name in "system", "boot_a":
        disk.write(name, OLD)
    disk.write("boot_b", noise(MIB, 2))
    hook = """
        update_engine_client --update --follow --payload=file:///ab.zip
        update-binary 3 1 /block.zip; echo "update-binary exits with $?"
        poweroff -f
    """
    board.add_files(
        {
            "/etc/recovery.fstab": "/data ext4 /dev/vda6\n/cache ext4 /dev/vda2\n",
            "/default.prop": as_lines(properties(1)),
            "/ab.zip": incremental("ab", "boot"),
            "/block.zip": incremental("block", "system"),
            "/etc/recovery.d/update": hook,
        }
    )

    console = board.boot("androidboot.slot_suffix=_a")

    assert "ErrorCode::kSuccess (0)" in console
    assert disk.read("boot_b").startswith(NEW)
    assert BootControl.unpack(disk.read("misc")[2048:2080]).active == "b"
    assert "update-binary exits with 0" in console
    assert disk.read("system").startswith(NEW)
