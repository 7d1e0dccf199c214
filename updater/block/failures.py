"""The failures of block work that Android tells apart in last_install."""

from collections.abc import Iterator
from contextlib import contextmanager

from updater.errors import DeviceError, PackageError


class PastTheEndError(DeviceError):
    """Some blocks lie past the end of their partition."""


class SeekError(PastTheEndError):
    """The first such run also starts past the end, so that a phone cannot even seek to it."""


class HashTreeError(PackageError):
    """`compute_hash_tree` does not give the tree that the transfer list describes."""


class SyncError(OSError):
    """A barrier failed."""


@contextmanager
def syncing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SyncError(error.errno, error.strerror, error.filename) from error
