"""Defines the error that building a ramdisk raises."""

from updater.errors import UpdaterError


class RamdiskError(UpdaterError):
    """An input would give a ramdisk that cannot boot, or cannot install anything."""
