"""Android's numbers for why a script failed, which go in last_install as `cause: N`."""

import errno
from enum import IntEnum

from updater.block.cache_room import CacheFullError
from updater.block.failures import HashTreeError, PastTheEndError, SeekError, SyncError
from updater.errors import NoPartitionError, PatchError


class Cause(IntEnum):
    ARGUMENTS = 100
    STASH_CREATION = 101
    FILE_OPEN = 102
    SEEK = 103
    READ = 104
    WRITE = 105
    SYNC = 106
    LIBFEC = 107
    FILE_GETPROP = 108
    FILE_RENAME = 109
    SYMLINK = 110
    SET_METADATA = 111
    TUNE2FS = 112
    PACKAGE_EXTRACT_FILE = 114
    PATCH_APPLICATION = 115
    HASH_TREE = 116
    EIO = 117


# An error aborts these, whatever it is.
CAUSE_OF_ABORT = {"package_extract_file": Cause.PACKAGE_EXTRACT_FILE, "tune2fs": Cause.TUNE2FS}

_BLOCK_FUNCTIONS = ("block_image_update", "block_image_verify", "range_sha1", "check_first_block")
_OF_BLOCK_ERRORS = (
    (PatchError, Cause.PATCH_APPLICATION),
    (HashTreeError, Cause.HASH_TREE),
    (CacheFullError, Cause.STASH_CREATION),
    (NoPartitionError, Cause.FILE_OPEN),
    (FileNotFoundError, Cause.FILE_OPEN),
    (SeekError, Cause.SEEK),
    (SyncError, Cause.SYNC),
)


def cause_of_failure(function: str, error: Exception) -> Cause | None:
    """Of the functions that return "" when they fail, only those on blocks leave a cause."""
    if function == "block_image_recover":
        return Cause.LIBFEC
    if function not in _BLOCK_FUNCTIONS:
        return None
    if isinstance(error, OSError) and error.errno == errno.EIO:
        return Cause.EIO
    if isinstance(error, OSError | PastTheEndError):
        otherwise = Cause.WRITE if function == "block_image_update" else Cause.READ
    else:
        otherwise = None
    return next((cause for kind, cause in _OF_BLOCK_ERRORS if isinstance(error, kind)), otherwise)
