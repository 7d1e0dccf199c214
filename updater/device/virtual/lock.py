"""One program uses a device at a time. The kernel drops the lock with its last holder."""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

from updater.errors import DeviceError

LOCK_FILE = "lock"
# Long enough for the child of a killed recovery to notice and go.
_PATIENCE_SECONDS = 3.0
_POLL_SECONDS = 0.02


def is_read_only(folder: Path) -> bool:
    lock = folder / LOCK_FILE
    return not (os.access(folder, os.W_OK) and (os.access(lock, os.W_OK) or not lock.exists()))


def acquire_lock(folder: Path, *, read_only: bool = False) -> int:
    """Returns a descriptor that holds the lock. `read_only` changes nothing in the folder."""
    path, read_only = folder / LOCK_FILE, read_only or is_read_only(folder)
    if read_only:
        descriptor = os.open(path if path.exists() else folder, os.O_RDONLY)
    else:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _wait_for_lock(descriptor, path)
        if not read_only:
            os.pwrite(descriptor, f"{os.getpid():<20}".encode(), 0)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _wait_for_lock(descriptor: int, path: Path) -> None:
    for _ in range(round(_PATIENCE_SECONDS / _POLL_SECONDS)):
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(_POLL_SECONDS)
    pid = path.read_text("ascii", "replace")[:20].strip() if path.exists() else "unknown"
    raise DeviceError(
        f"{path.parent} is in use by another program (process {pid}); wait for it to end"
    )
