"""The part of a virtual device that its sandbox works with."""

from pathlib import Path

from updater.device.base import Device
from updater.device.virtual.mounts import MountTable
from updater.device.virtual.namespace import Namespace
from updater.device.virtual.store import Store


class FolderDevice(Device):
    """Keeps a device's storage in host files, in one folder."""

    files: Namespace
    folder: Path
    store: Store
    mount_table: MountTable
