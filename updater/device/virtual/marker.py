"""The superblock of the virtual device's own file system.

A blank partition that is given files gets one sector, where ext4 would put its superblock, naming
the folder under volumes/ that holds them. Flashing or erasing the partition destroys the marker,
and with it the files, just as it would on a phone.
"""

import os
import re

from updater.base.block_device import BlockDevice
from updater.device.virtual.state import PARTITION_NAME

VOLUMES_FOLDER = "volumes"
CHANGES_FOLDER = "changes"  # like a volume, for a mounted image: see image_changes.py
_OFFSET = 1024
_SIZE = 512
_PROBE_SIZE = 8192
MARKER_BYTES = slice(_OFFSET, _OFFSET + _SIZE)
_MAGIC = b"edify-recovery volume\n"
_MARKER = re.compile(rb"%s(%s@[0-9a-f]{12})\n" % (_MAGIC, PARTITION_NAME.pattern.encode()))


def new_volume_id(partition: str) -> str:
    return f"{partition}@{os.urandom(6).hex()}"


def partition_of(volume_id: str) -> str:
    return volume_id.partition("@")[0]


def read_marker(partition: BlockDevice) -> str | None:
    if partition.size < _OFFSET + _SIZE:
        return None
    match = _MARKER.match(partition.read(_OFFSET, _SIZE))
    return match[1].decode() if match else None


def write_marker(partition: BlockDevice, volume_id: str) -> None:
    partition.write(_OFFSET, (_MAGIC + volume_id.encode() + b"\n").ljust(_SIZE, b"\0"))
    partition.sync()


def is_blank(partition: BlockDevice) -> bool:
    """Tells whether nothing is where any file system has its superblock."""
    return not partition.read(0, min(_PROBE_SIZE, partition.size)).strip(b"\0")
