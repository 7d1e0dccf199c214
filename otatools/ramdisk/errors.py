"""What can go wrong in building a ramdisk."""

from updater.errors import UpdaterError


class RamdiskError(UpdaterError):
    """An input would give a ramdisk that cannot boot, or cannot install anything."""
