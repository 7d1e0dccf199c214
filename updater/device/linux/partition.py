"""Reads, writes and erases a block device through its node."""

import errno
import fcntl
import os
import struct
from collections.abc import Callable

from updater.base.block_device import BlockDevice, Buffer
from updater.base.host_io import read_at, write_at
from updater.base.sizes import KIB, round_up
from updater.device.linux.files import naming

_BLKDISCARD, _BLKSECDISCARD, _BLKZEROOUT = 0x1277, 0x127D, 0x127F
_ALIGNMENT = 4 * KIB  # the ioctls take whole sectors, and this is a multiple of any


class LinuxPartition(BlockDevice):
    def __init__(self, name: str, node: str, writable: bool) -> None:
        self._descriptor = os.open(node, os.O_RDWR if writable else os.O_RDONLY)
        super().__init__(name, os.lseek(self._descriptor, 0, os.SEEK_END), writable)
        # A mounted file system, and device-mapper, write past the node's own page cache.
        self.drop_cached(0, self.size)

    def drop_cached(self, offset: int, length: int) -> None:
        os.posix_fadvise(self._descriptor, offset, length, os.POSIX_FADV_DONTNEED)

    def sync(self) -> None:
        with naming(self.name):
            os.fsync(self._descriptor)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def _read(self, offset: int, length: int) -> bytes:
        with naming(self.name):
            return read_at(self._descriptor, offset, length)

    def _write(self, offset: int, data: Buffer) -> None:
        with naming(self.name):
            write_at(self._descriptor, offset, data)

    def _zero(self, offset: int, length: int) -> None:
        self._erase(_BLKZEROOUT, offset, length, otherwise=super()._zero)

    def _discard(self, offset: int, length: int) -> None:
        self._erase(_BLKDISCARD, offset, length, otherwise=self._zero)

    def _erase_securely(self) -> None:
        self._erase(_BLKSECDISCARD, 0, self.size, otherwise=self._zero)

    def _erase(
        self, request: int, offset: int, length: int, otherwise: Callable[[int, int], None]
    ) -> None:
        end = offset + length
        first, last = round_up(offset, _ALIGNMENT), end - end % _ALIGNMENT
        if first < last and self._range_ioctl(request, first, last - first):
            super()._zero(offset, first - offset)
            super()._zero(last, end - last)
        else:
            otherwise(offset, length)

    def _range_ioctl(self, request: int, offset: int, length: int) -> bool:
        """Returns False if the storage cannot do it."""
        try:
            with naming(self.name):
                fcntl.ioctl(self._descriptor, request, struct.pack("QQ", offset, length))
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL, errno.EBUSY):
                raise
            return False
        return True
