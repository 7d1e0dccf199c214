"""An open partition: a fixed number of bytes, and a barrier."""

import bisect
import errno
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

from updater.base.sizes import MIB, format_size
from updater.errors import DeviceError

Buffer = bytes | bytearray | memoryview
CHUNK_SIZE = MIB
MAPPER = "/dev/block/mapper/"  # the folder of the logical partitions


class BlockDevice(ABC):
    """Threads may share one. Nothing written survives a power cut until `sync` returns."""

    def __init__(self, name: str, size: int, writable: bool) -> None:
        self.name = name
        self.size = size
        self.writable = writable

    def read(self, offset: int, length: int) -> bytes:
        self._check_range("read", offset, length)
        return self._read(offset, length)

    def write(self, offset: int, data: Buffer) -> None:
        self._check_write("write", offset, len(data))
        self._write(offset, data)

    def zero(self, offset: int, length: int) -> None:
        """Afterwards the range reads as zeros."""
        self._check_write("zero", offset, length)
        self._zero(offset, length)

    def discard(self, offset: int, length: int) -> None:
        """Gives up the range. A virtual device then reads zeros; real flash may read anything."""
        self._check_write("discard", offset, length)
        self._discard(offset, length)

    def erase_securely(self) -> None:
        """Erases all of it, and with it the copies that flash keeps, if the storage can."""
        self._check_write("erase", 0, self.size)
        self._erase_securely()

    def chunks(self, offset: int = 0, length: int | None = None) -> Iterator[bytes]:
        end = self.size if length is None else offset + length
        for start in range(offset, end, CHUNK_SIZE):
            yield self.read(start, min(CHUNK_SIZE, end - start))

    def data_ranges(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Yields (start, end) of the parts that may hold data, in order. The rest is zeros."""
        yield start, end

    def drop_cached(self, offset: int, length: int) -> None:  # noqa: B027
        """Has the range, as far as it is synced, read from the storage itself the next time."""

    def write_chunks(self, chunks: Iterable[Buffer], offset: int = 0) -> None:
        for chunk in chunks:
            self.write(offset, chunk)
            offset += len(chunk)

    def check_room(self, size: int, what: str) -> None:
        """Refuses an image that is too large, before any of it is written."""
        if size > self.size:
            raise DeviceError(
                f"{what} has {size} bytes ({format_size(size)}) and does not fit in partition "
                f"{self.name}, which has {self.size} ({format_size(self.size)})"
            )

    @abstractmethod
    def sync(self) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Closes the device, and does not sync it."""

    @abstractmethod
    def _read(self, offset: int, length: int) -> bytes: ...

    @abstractmethod
    def _write(self, offset: int, data: Buffer) -> None: ...

    def _zero(self, offset: int, length: int) -> None:
        for start in range(offset, offset + length, CHUNK_SIZE):
            self._write(start, bytes(min(CHUNK_SIZE, offset + length - start)))

    def _discard(self, offset: int, length: int) -> None:
        self._zero(offset, length)

    def _erase_securely(self) -> None:
        self._zero(0, self.size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_write(self, verb: str, offset: int, length: int) -> None:
        if not self.writable:
            raise OSError(errno.EROFS, "opened for reading only", self.name)
        self._check_range(verb, offset, length)

    def _check_range(self, verb: str, offset: int, length: int) -> None:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise DeviceError(
                f"cannot {verb} bytes {offset} to {offset + length} of partition {self.name}, "
                f"which has {self.size} bytes"
            )


class ReadOnlyDevice(BlockDevice):
    """Shows bytes that are kept elsewhere. Closing it closes nothing."""

    def __init__(self, name: str, size: int) -> None:
        super().__init__(name, size, writable=False)

    def sync(self) -> None:
        """Nothing was written."""

    def close(self) -> None:
        """Nothing was opened."""

    def _write(self, offset: int, data: Buffer) -> None:
        raise AssertionError("BlockDevice refuses to write what is not writable")


class ExtentDevice(BlockDevice):
    """Lays pieces of another device end to end, as a logical partition does. Closes that device."""

    def __init__(self, name: str, base: BlockDevice, extents: Sequence[tuple[int, int]]) -> None:
        """Each extent is an offset into `base` and a length, in bytes."""
        self._base = base
        self._extents = extents
        self._starts = [0, *itertools.accumulate(length for _, length in extents)]
        super().__init__(name, self._starts[-1], base.writable)

    def sync(self) -> None:
        self._base.sync()

    def close(self) -> None:
        self._base.close()

    def data_ranges(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        position = start
        for offset, length in self._pieces(start, end - start):
            for first, last in self._base.data_ranges(offset, offset + length):
                yield position + first - offset, position + last - offset
            position += length

    def drop_cached(self, offset: int, length: int) -> None:
        for piece in self._pieces(offset, length):
            self._base.drop_cached(*piece)

    def _read(self, offset: int, length: int) -> bytes:
        return b"".join(self._base.read(*piece) for piece in self._pieces(offset, length))

    def _write(self, offset: int, data: Buffer) -> None:
        rest = memoryview(data)
        for start, length in self._pieces(offset, len(data)):
            self._base.write(start, rest[:length])
            rest = rest[length:]

    def _zero(self, offset: int, length: int) -> None:
        for piece in self._pieces(offset, length):
            self._base.zero(*piece)

    def _discard(self, offset: int, length: int) -> None:
        for piece in self._pieces(offset, length):
            self._base.discard(*piece)

    def _pieces(self, offset: int, length: int) -> Iterator[tuple[int, int]]:
        index = bisect.bisect_right(self._starts, offset) - 1
        while length:
            start, available = self._extents[index]
            skipped = offset - self._starts[index]
            taken = min(length, available - skipped)
            yield start + skipped, taken
            offset, length, index = offset + taken, length - taken, index + 1
