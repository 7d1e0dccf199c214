"""A block map's file as an ordinary one, read in place.

Device-mapper could join the ranges, but only to whole sectors, and a package's signature is found
from its exact end. So a small FUSE server, this module run as a program, serves the file. It is a
process because a thread would deadlock on the GIL. It ends when the file's last user does.
"""

import errno
import os
import stat
import subprocess
import sys
import tempfile
import threading
from typing import BinaryIO

from updater.base.block_device import ExtentDevice
from updater.base.source import Window
from updater.device.linux import fuse, kernel
from updater.device.linux.block_map import parse_block_map
from updater.device.linux.mounts import READ_ONLY
from updater.device.linux.partition import LinuxPartition
from updater.errors import DeviceError

_CONTROL = "/dev/fuse"


def open_mapped_file(block_map: bytes, node: str) -> BinaryIO:
    """`block_map` has been checked against the partition at `node`."""
    if not os.path.exists(_CONTROL):
        raise DeviceError(
            "a package is read from its block map through FUSE, which the kernel lacks "
            "(CONFIG_FUSE_FS, module fuse)"
        )
    with tempfile.NamedTemporaryFile() as mount_point, open(_CONTROL, "r+b", 0) as channel:
        options = f"fd={channel.fileno()},rootmode={stat.S_IFREG:o},user_id=0,group_id=0"
        kernel.mount("block.map", mount_point.name, "fuse", READ_ONLY, f"{options},allow_other")
        try:
            with channel:  # with only the server's copy left, its death is an error and no hang
                _start_server(channel.fileno(), block_map, node)
            return open(mount_point.name, "rb")
        finally:
            kernel.detach(mount_point.name)


def _start_server(channel: int, block_map: bytes, node: str) -> None:
    server = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(channel), node],
        stdin=subprocess.PIPE,
        pass_fds=[channel],
        start_new_session=True,
    )
    threading.Thread(target=server.communicate, args=(block_map,), daemon=True).start()


def _serve(channel: int, node: str) -> None:
    block_map = parse_block_map(sys.stdin.buffer.read(), "on standard input")
    with ExtentDevice(node, LinuxPartition(node, node, False), block_map.extents) as blocks:
        file = Window(blocks, 0, block_map.size)
        while True:
            try:
                if reply := fuse.answer(os.read(channel, fuse.MAX_REQUEST), file):
                    os.write(channel, reply)
            except OSError as error:
                if error.errno != errno.ENOENT:  # which is a request that was withdrawn
                    return


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2])
