"""Android's numbers for why a script failed, which go in last_install as `cause: N`."""

import errno
from enum import IntEnum

from updater.block.cache_room import CacheFullError
from updater.errors import NoPartitionError, PatchError


class Cause(IntEnum):
    ARGUMENTS = 100
    STASH_CREATION = 101
    FILE_OPEN = 102
    READ = 104
    WRITE = 105
    LIBFEC = 107
    FILE_RENAME = 109
    SYMLINK = 110
    SET_METADATA = 111
    TUNE2FS = 112
    REBOOT = 113
    PACKAGE_EXTRACT_FILE = 114
    PATCH_APPLICATION = 115
    EIO = 117


_BLOCK_FUNCTIONS = ("block_image_", "range_sha1", "check_first_block")
_OF_FAILED_WORK = {
    "block_image_recover": Cause.LIBFEC,
    "file_getprop": Cause.READ,
    "package_extract_file": Cause.PACKAGE_EXTRACT_FILE,
    "reboot_now": Cause.REBOOT,
    "rename": Cause.FILE_RENAME,
    "set_metadata": Cause.SET_METADATA,
    "set_metadata_recursive": Cause.SET_METADATA,
    "symlink": Cause.SYMLINK,
    "tune2fs": Cause.TUNE2FS,
}


def cause_of_abort(function: str, error: Exception | None = None) -> Cause | None:
    """Most of Android's functions abort only over their arguments."""
    if error is None:
        return _OF_FAILED_WORK.get(function, Cause.ARGUMENTS)
    return cause_of_error(function, error) or _OF_FAILED_WORK.get(function)


def cause_of_error(function: str, error: Exception) -> Cause | None:
    """Of the functions that return "" when they fail, only those on blocks leave a cause."""
    if not function.startswith(_BLOCK_FUNCTIONS):
        return None
    if isinstance(error, PatchError):
        return Cause.PATCH_APPLICATION
    if isinstance(error, CacheFullError):
        return Cause.STASH_CREATION
    if isinstance(error, NoPartitionError | FileNotFoundError):
        return Cause.FILE_OPEN
    if isinstance(error, OSError):
        return Cause.EIO if error.errno == errno.EIO else Cause.WRITE
    return None
