"""A physical partition of a virtual device: a sparse file of fixed size."""

from collections.abc import Iterator

from updater.base import host_io
from updater.base.block_device import BlockDevice, Buffer
from updater.device.virtual.state import image_name
from updater.device.virtual.store import Store


class HostPartition(BlockDevice):
    def __init__(self, store: Store, name: str, size: int, writable: bool) -> None:
        super().__init__(name, size, writable)
        self._file = store.open(image_name(name), writable=writable)

    def sync(self) -> None:
        self._file.sync()

    def close(self) -> None:
        self._file.close()

    def data_ranges(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        return host_io.data_ranges(self._file.descriptor, start, end)

    def _read(self, offset: int, length: int) -> bytes:
        return self._file.read(offset, length)

    def _write(self, offset: int, data: Buffer) -> None:
        if data:
            self._file.write(offset, data)

    def _zero(self, offset: int, length: int) -> None:
        if length:
            self._file.zero(offset, length)
