"""System calls that busybox and qemu do not make, from a program that runs with no emulator."""

import errno
import os
import platform
import stat
import struct

import pytest

from tests.support.arm_programs import BUFFER, HERE, result
from tests.support.programs import needs_sandbox, run_calls

pytestmark = [
    needs_sandbox,
    pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 PC"),
]
LABEL, CAPABILITIES = b"security.selinux", b"security.capability"


def test_the_calls_from_before_openat(device):
    results = run_calls(
        device, "x86-64",
        ("creat", b"/tmp/a", 0o640),
        ("pwrite", result(0), b"late", 4, 2),
        ("pwritev", result(0), struct.pack("<QQ", 0x400001, 2), 1, 0),  # "EL", of its own header
        ("fallocate", result(0), 0, 0, 8),
        ("mknod", b"/tmp/b", stat.S_IFREG | 0o600, 0),
        ("utime", b"/tmp/b", 0),
        ("utimes", b"/tmp/absent", 0),
        ("stat", b"/bin", BUFFER),
        ("write", 1, BUFFER + 24, 4),
        ("lstat", b"/bin", BUFFER),
        ("write", 1, BUFFER + 24, 4),
        ("reboot", 0),
    )  # fmt: skip
    assert (results[1:8], results[-1]) == ([4, 2, 0, 0, 0, -errno.ENOENT, 0], 0)
    assert device.files.read_bytes("/tmp/a") == b"ELlate\0\0"
    assert [device.files.info(path).mode for path in ("/tmp/a", "/tmp/b")] == [0o640, 0o600]
    modes = struct.unpack("<II", device.files.read_bytes("/tmp/out"))
    assert list(map(stat.S_IFMT, modes)) == [stat.S_IFDIR, stat.S_IFLNK]


def test_a_rename_that_must_not_replace(device):
    results = run_calls(
        device, "x86-64",
        ("renameat2", HERE, b"/tmp/a", HERE, b"/tmp/b", 1),
        ("renameat2", HERE, b"/tmp/a", HERE, b"/tmp/b", 2),  # an exchange
        ("renameat2", HERE, b"/tmp/a", HERE, b"/tmp/c", 1),
        before="echo a > /tmp/a; echo b > /tmp/b",
    )  # fmt: skip
    assert results == [-errno.EEXIST, -errno.EINVAL, 0]
    assert [device.files.read_bytes(f"/tmp/{name}") for name in "bc"] == [b"b\n", b"a\n"]


def test_capabilities_are_set_listed_and_removed(device):
    value = struct.pack("<5I", 0x02000001, 0xC0, 0, 0, 0)
    results = run_calls(
        device, "x86-64",
        ("setxattr", b"/tmp/a", CAPABILITIES, value, len(value), 0),
        ("setxattr", b"/tmp/b", CAPABILITIES, value, len(value), 0),
        ("removexattr", b"/tmp/b", CAPABILITIES),
        ("removexattr", b"/tmp/b", CAPABILITIES),
        ("removexattr", b"/tmp/a", LABEL),
        ("setxattr", b"/tmp/a", b"user.a", b"1", 1, 0),
        ("listxattr", b"/tmp/a", BUFFER, 1),
        ("listxattr", b"/tmp/a", BUFFER, 99),
        ("write", 1, BUFFER, result(7)),
        before="touch /tmp/a /tmp/b; chcon u:r:a:s0 /tmp/a",
    )  # fmt: skip
    refusals = errno.ENODATA, errno.EACCES, errno.EOPNOTSUPP, errno.ERANGE
    assert results[:7] == [0, 0, 0, *(-code for code in refusals)]
    assert set(device.files.read_bytes("/tmp/out").split(b"\0")) == {LABEL, CAPABILITIES, b""}
    assert [device.files.info(f"/tmp/{name}").capabilities for name in "ab"] == [0xC0, 0]


def test_msync_writes_a_mapping_back_and_sendfile_keeps_an_offset(device):
    results = run_calls(
        device, "x86-64",
        ("open", b"/tmp/a", os.O_RDWR, 0),
        ("mmap", 0, 3, 3, 1, result(0), 0),
        ("store", result(1), ord("X")),
        ("msync", result(1), 3, 4),
        ("sendfile", 1, result(0), BUFFER, 2),
        ("sendfile", 1, result(0), BUFFER, 9),
        before="printf abc > /tmp/a",
    )  # fmt: skip
    assert (results[3:], device.files.read_bytes("/tmp/out")) == ([0, 2, 1], b"Xbc")


def test_a_loop_device_is_configured_in_one_call(device):
    configure, get_size = 0x4C0A, 0x80081272
    wanted = struct.pack("<II24xQQ", 7, 0, 512, 1024).ljust(304, b"\0")
    results = run_calls(
        device, "x86-64",
        ("open", b"/dev/block/loop0", os.O_RDONLY, 0),
        ("ioctl", result(0), configure, wanted),
        ("ioctl", result(0), configure, wanted),
        ("ioctl", result(0), get_size, BUFFER),
        ("write", 1, BUFFER, 8),
        before="truncate -s 4096 /tmp/a; exec 7< /tmp/a",
    )  # fmt: skip
    assert results[1:4] == [0, -errno.EBUSY, 0]
    assert device.files.read_bytes("/tmp/out") == struct.pack("<Q", 1024)
