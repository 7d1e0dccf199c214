"""Makes a block device for a snapshot, on a kernel that has none of Android's dm-user.

`snapshot_server` serves the partition as a file, a loop device goes over that, and device-mapper
gives it the partition's name. Unmapping the name ends all three.
"""

import fcntl
import os
import struct

from updater.device.linux import mapper
from updater.device.linux.served_file import open_served_file
from updater.errors import DeviceError

_SERVER = "updater.device.linux.snapshot_server"
_CONTROL = "/dev/loop-control"
_GET_FREE, _SET_FILE, _SET_STATUS = 0x4C82, 0x4C00, 0x4C04
_CLEAR_WHEN_UNUSED = struct.pack("=52xI176x", 4)  # the flags of a struct loop_info64


def map_snapshot(name: str, size: int) -> str:
    if not os.path.exists(_CONTROL):
        raise DeviceError(
            f"cannot map the snapshot of {name}: the kernel has no loop devices "
            "(CONFIG_BLK_DEV_LOOP, module loop)"
        )
    with open_served_file("a snapshot is mapped", _SERVER, name) as file:
        with open(_CONTROL, "rb", 0) as control:
            node = f"/dev/loop{fcntl.ioctl(control, _GET_FREE)}"
        with open(node, "rb", 0) as loop:
            fcntl.ioctl(loop, _SET_FILE, file.fileno())
            fcntl.ioctl(loop, _SET_STATUS, _CLEAR_WHEN_UNUSED)
            return mapper.map_linear(name, node, [(0, size)], read_only=True)
