"""The part of a virtual device that its sandbox works with."""

from abc import abstractmethod
from pathlib import Path

from updater.base.block_device import BlockDevice
from updater.device.base import Device
from updater.device.virtual.namespace import Namespace
from updater.device.virtual.store import Store


class FolderDevice(Device):
    """Keeps a device's storage in host files, in one folder."""

    files: Namespace
    folder: Path
    store: Store

    @abstractmethod
    def mount_image(
        self,
        image: BlockDevice,
        mount_point: str,
        fs_type: str,
        read_only: bool,
        source: tuple[str, int] | None = None,
    ) -> None:
        """Mounts what is no partition, such as a loop device, and closes it after the unmount.

        `source` is the path of the file that holds the image, and the image's offset there.
        """
