"""Block maps, and what is said to the kernel: mount options, device-mapper tables and FUSE."""

import errno
import stat
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.base.source import BytesSource
from updater.device.linux import fuse
from updater.device.linux.block_map import parse_block_map
from updater.device.linux.mapper import linear_targets, pack_request
from updater.device.linux.mkfs import format_command
from updater.device.linux.mounts import READ_ONLY, parse_mount_table, split_options
from updater.errors import DeviceError, PackageError

BLOCK_MAP = "/dev/block/by-name/userdata\n49652 4096\n3\n1000 1008\n2100 2102\n30 33\n"


@pytest.mark.parametrize("text", [BLOCK_MAP, BLOCK_MAP.replace("\n", " \r\n")])
def test_reads_a_block_map(text):
    block_map = parse_block_map(text.encode(), "block.map")
    assert (block_map.partition, block_map.size) == ("/dev/block/by-name/userdata", 49652)
    assert block_map.extents == ((4096000, 32768), (8601600, 8192), (122880, 12288))
    assert block_map.end == 2102 * 4096


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (BLOCK_MAP, "", "too short"),
        ("30 33\n", "", "announces 3 ranges and has 2"),
        ("30 33", "30 30", "invalid range"),
        ("30 33", "30 34", "lists 14 blocks, and a file of 49652 bytes takes 13"),
        ("30 33", "-1 2", "'-1 2' where 2"),
        ("4096", "0", "block size of 0"),
    ],
)
def test_refuses_a_wrong_block_map(old, new, complaint):
    with pytest.raises(PackageError, match=complaint):
        parse_block_map(BLOCK_MAP.replace(old, new).encode(), "block.map")


@given(st.integers(0, len(BLOCK_MAP)), st.integers(0, 5), st.binary(max_size=5))
def test_a_damaged_block_map_is_refused_or_covers_its_file(at, cut, noise):
    data = BLOCK_MAP.encode()
    try:
        block_map = parse_block_map(data[:at] + noise + data[at + cut :], "block.map")
    except PackageError:
        return
    assert sum(length for _, length in block_map.extents) >= block_map.size


def test_mount_options_part_into_flags_and_the_file_system_s_own():
    label = 'context="u:r:t:s0:c1,c2"'
    options = f"defaults,ro,nosuid,barrier=1,{label},nofail,errors=panic"
    flags, rest = split_options(options, selinux=True)
    assert (flags & 0b11, rest) == (0b11, f"barrier=1,{label},errors=panic")
    assert split_options(options, selinux=False)[1] == "barrier=1,errors=panic"
    assert not split_options("ro,rw", selinux=False)[0] & READ_ONLY


def test_the_mount_table_is_unescaped():
    table = b"rootfs / rootfs rw 0 0\n/dev/vda1 /my\\040card vfat rw 0 0\n"
    assert parse_mount_table(table) == {"/": "rootfs", "/my card": "/dev/vda1"}


def test_a_device_mapper_table_is_laid_out_as_dm_ioctl_h_says():
    request = pack_request("vendor", "id", linear_targets("/dev/vda8", [(4096, 1024), (0, 512)]))

    assert struct.unpack_from("6I", request) == (4, 0, 0, len(request), 312, 2)
    assert (request[48:55], request[176:179]) == (b"vendor\0", b"id\0")
    at = 312
    for start, length, parameters in (0, 2, b"/dev/vda8 8\0"), (2, 1, b"/dev/vda8 0\0"):
        *sectors, _, distance, kind = struct.unpack_from("QQiI16s", request, at)
        assert (sectors, kind.rstrip(b"\0"), distance % 8) == ([start, length], b"linear", 0)
        assert request.startswith(parameters, at + 40)
        at += distance
    assert at == len(request)


def ask(opcode, arguments=b""):
    request = struct.pack("IIQ24x", 40 + len(arguments), opcode, 77) + arguments
    if (reply := fuse.answer(request, BytesSource(b"0123456789"))) is None:
        return None
    length, error, identifier = struct.unpack_from("IiQ", reply)
    assert (length, identifier) == (len(reply), 77)
    return -error or reply[16:]


def test_fuse_serves_one_read_only_file():
    attributes = ask(3)
    assert len(attributes) == 104
    assert struct.unpack_from("Q", attributes, 24) == (10,)
    assert struct.unpack_from("I", attributes, 76) == (stat.S_IFREG | 0o444,)
    assert ask(15, struct.pack("QQI", 0, 7, 4096)) == b"789"
    assert ask(16) == errno.ENOSYS  # WRITE
    assert ask(2) is None  # FORGET


def test_a_flash_file_system_cannot_be_formatted():
    with pytest.raises(DeviceError, match=r'"yaffs2" unsupported.*ext4, f2fs, vfat'):
        format_command("yaffs2", "/no/such/node", 4096)
