"""One program uses a device at a time. The kernel drops the lock with its last holder."""

import fcntl
import os
import time
from pathlib import Path

from updater.errors import DeviceError

# Long enough for the child of a killed recovery to notice and go.
_PATIENCE_SECONDS = 3.0


class DeviceBusyError(DeviceError):
    """Another program has the device."""


def acquire_lock(folder: Path) -> int:
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    try:
        while not _try_lock(descriptor):
            if time.monotonic() > deadline:
                holder = os.pread(descriptor, 20, 0).decode("ascii", "replace").strip()
                raise DeviceBusyError(
                    f"{folder} is in use by another program (process {holder}); wait for it to end"
                )
            time.sleep(0.02)
        os.pwrite(descriptor, f"{os.getpid():<20}".encode(), 0)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
