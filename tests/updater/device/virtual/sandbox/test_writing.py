"""Ways to write that a shell's usual commands do not take."""

import errno
import os

import pytest

from tests.support.arm_programs import BUFFER, CPUS, HERE, needs_qemu, result
from tests.support.commands import needs
from tests.support.devices import BY_NAME
from tests.support.images import flash_ext4
from tests.support.programs import needs_sandbox, remarks, run_calls, shell


@needs_qemu
@pytest.mark.parametrize("cpu", CPUS)
def test_writev_fsync_and_truncate(device, cpu):
    word = 8 if cpu == "arm64" else 4
    table = b"".join(n.to_bytes(word, "little") for n in (BUFFER + 3, 3, BUFFER, 0, BUFFER, 2))
    device.files.write("/tmp/in", [b"abcdef"])
    results = run_calls(
        device, cpu,
        ("openat", HERE, b"/tmp/in", os.O_RDONLY, 0),
        ("read", result(0), BUFFER, 6),
        ("openat", HERE, b"/tmp/new", os.O_WRONLY | os.O_CREAT, 0o644),
        ("writev", result(2), table, 3),
        ("fsync", result(2)),
        ("openat", HERE, b"/dev/block/by-name/boot", os.O_WRONLY, 0),
        ("writev", result(5), table, 3),
        ("fsync", result(5)),
        ("truncate", b"/tmp/in", 2),
        ("truncate", b"/tmp/new", 7),
        ("truncate", b"/tmp/absent", 0),
    )  # fmt: skip
    assert (results[3:5], results[6:]) == ([5, 0], [5, 0, 0, 0, -errno.ENOENT])
    assert device.files.read_bytes("/tmp/in") == b"ab"
    assert device.files.read_bytes("/tmp/new") == b"defab\0\0"
    with device.open_partition("boot") as boot:
        assert boot.read(0, 6) == b"defab\0"


@needs_sandbox
@needs("mke2fs", "tune2fs")
def test_tune2fs_changes_a_partition_and_is_a_gap_on_a_file(phone):
    flash_ext4(phone, {})
    with phone.open() as device:
        shell(device, f"tune2fs -L tuned {BY_NAME}system")
        found = remarks(device, "tune2fs -L a /tmp/image", status=1)
    assert phone.read(BY_NAME + "system")[1144:1150] == b"tuned\0"
    assert ("unsupported", "tune2fs") in [each[:2] for each in found]
