"""A regular file used as a partition. A phone's block functions open any path that they get."""

from contextlib import ExitStack

from updater.base import host_io
from updater.base.block_device import BlockDevice, Buffer
from updater.device.base import Device
from updater.device.files import FileSystem, FileType


def open_blocks(
    device: Device, location: str, *, writable: bool = False, least_size: int = 0
) -> BlockDevice:
    """Opens a partition, or else the file at that path, which may grow to `least_size`."""
    is_path = "/" in location and device.partition_at(location) is None
    if is_path and device.files.type_of(location, follow=True) is FileType.FILE:
        return FileImage(device.files, location, writable, least_size)
    return device.open_partition(location, writable=writable)


class FileImage(BlockDevice):
    """The file grows only as it is written. Until then, what lies past its end reads as zeros."""

    def __init__(self, files: FileSystem, path: str, writable: bool, least_size: int) -> None:
        size = max(files.info(path, follow=True).size, least_size)
        super().__init__(files.resolve(path), size, writable)
        with ExitStack() as stack:
            self._writer = (
                stack.enter_context(files.create(path, append=True)) if writable else None
            )
            self._descriptor = stack.enter_context(files.open(path)).fileno()
            self._opened = stack.pop_all()

    def sync(self) -> None:
        if self._writer:
            self._writer.sync()

    def close(self) -> None:
        self._opened.close()

    def _read(self, offset: int, length: int) -> bytes:
        return host_io.read_at(self._descriptor, offset, length)

    def _write(self, offset: int, data: Buffer) -> None:
        assert self._writer
        self._writer.write_at(offset, data)
