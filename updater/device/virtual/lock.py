"""One program uses a device at a time. The kernel drops the lock with its last holder."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from updater.errors import DeviceError

LOCK_FILE = "lock"
# Long enough for the child of a killed recovery to notice and go.
_PATIENCE_SECONDS = 3.0


class DeviceBusyError(DeviceError):
    """Another program has the device."""


def is_read_only(folder: Path) -> bool:
    lock = folder / LOCK_FILE
    return not (os.access(folder, os.W_OK) and (os.access(lock, os.W_OK) or not lock.exists()))


def acquire_lock(folder: Path) -> int:
    path, read_only = folder / LOCK_FILE, is_read_only(folder)
    if read_only:
        descriptor = os.open(path if path.exists() else folder, os.O_RDONLY)
    else:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _wait_for_lock(descriptor, folder)
        if not read_only:
            os.pwrite(descriptor, f"{os.getpid():<20}".encode(), 0)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


@contextmanager
def locked_for_copying(folder: Path) -> Iterator[None]:
    """Keeps other programs out, and changes nothing in the folder."""
    if not (folder / LOCK_FILE).exists():  # it has never been opened
        yield
        return
    with (folder / LOCK_FILE).open("rb") as lock:
        _wait_for_lock(lock.fileno(), folder)
        yield


def _wait_for_lock(descriptor: int, folder: Path) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not _try_lock(descriptor):
        if time.monotonic() > deadline:
            lock = folder / LOCK_FILE
            pid = lock.read_text("ascii", "replace")[:20].strip() if lock.exists() else "unknown"
            raise DeviceBusyError(
                f"{folder} is in use by another program (process {pid}); wait for it to end"
            )
        time.sleep(0.02)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
