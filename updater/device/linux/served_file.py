"""Opens a read-only file whose bytes a small FUSE server makes.

The server is a module run as a program, with the channel's descriptor as its first argument. It is
a process because a thread would deadlock on the GIL. It ends when the file's last user does.
"""

import errno
import os
import stat
import subprocess
import sys
import tempfile
import threading
from typing import BinaryIO

from updater.base.source import ReadableAt
from updater.device.linux import fuse, kernel
from updater.device.linux.mounts import READ_ONLY
from updater.errors import DeviceError

_CONTROL = "/dev/fuse"


def open_served_file(purpose: str, module: str, argument: str, stdin: bytes = b"") -> BinaryIO:
    """`purpose` is followed by "through FUSE" in an error."""
    if not os.path.exists(_CONTROL):
        raise DeviceError(
            f"{purpose} through FUSE, which the kernel lacks (CONFIG_FUSE_FS, module fuse)"
        )
    with tempfile.NamedTemporaryFile() as mount_point, open(_CONTROL, "r+b", 0) as channel:
        options = f"fd={channel.fileno()},rootmode={stat.S_IFREG:o},user_id=0,group_id=0"
        kernel.mount(module, mount_point.name, "fuse", READ_ONLY, f"{options},allow_other")
        try:
            with channel:  # with only the server's copy left, its death is an error and no hang
                server = subprocess.Popen(
                    [sys.executable, "-P", "-m", module, str(channel.fileno()), argument],
                    stdin=subprocess.PIPE,
                    pass_fds=[channel.fileno()],
                    start_new_session=True,
                )
            threading.Thread(target=server.communicate, args=(stdin,), daemon=True).start()
            return open(mount_point.name, "rb")
        finally:
            kernel.detach(mount_point.name)


def serve(channel: int, file: ReadableAt) -> None:
    while True:
        try:
            if reply := fuse.answer(os.read(channel, fuse.MAX_REQUEST), file):
                os.write(channel, reply)
        except OSError as error:
            if error.errno != errno.ENOENT:  # which is a request that was withdrawn
                return
