"""Images on the host: the sparse file being made, and the read-only one it starts from."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from updater.base import host_io
from updater.base.block_device import CHUNK_SIZE, BlockDevice, Buffer
from updater.base.sizes import KIB, format_size
from updater.base.source import FileSource
from updater.errors import PackageError
from updater.images.sparse_image import MAX_SIZE, SparseImage, is_sparse_image

MAX_IMAGE_SIZE = MAX_SIZE

_HOLE_SIZE = 64 * KIB  # shorter runs of zeros are written


class SourceImage:
    """Raw or Android sparse. Past its end it reads as zeros, which other tools often leave off."""

    def __init__(self, file: FileSource, path: Path) -> None:
        self.path = path
        self._file = file
        self._sparse = SparseImage(file, str(path)) if is_sparse_image(file.read(0, 4)) else None
        self.size = (self._sparse or file).size

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator["SourceImage"]:
        with FileSource.open(path) as file:
            yield cls(file, path)

    def read(self, offset: int, length: int) -> bytes:
        present = min(length, self.size - offset)
        data = (self._sparse or self._file).read(offset, present) if present > 0 else b""
        return data.ljust(length, b"\0")

    def data_ranges(self) -> Iterable[tuple[int, int]]:
        """The start and end of each part that may hold anything but zeros."""
        if self._sparse is None:
            return host_io.data_ranges(self._file.fileno(), 0, self.size)
        regions = self._sparse.regions()
        return ((one.offset, one.offset + one.length) for one in regions if not one.is_zeros)


class ImageFile(BlockDevice):
    """Starts empty. Zeros become holes."""

    def __init__(self, name: str, descriptor: int, folder: Path) -> None:
        super().__init__(name, 0, writable=True)
        self.folder = folder  # has room for scratch files, as a tmpfs may not
        self._descriptor = descriptor

    def resize(self, size: int) -> None:
        if size > MAX_IMAGE_SIZE:
            raise PackageError(
                f"{self.name} would have {size} bytes; the limit is {format_size(MAX_IMAGE_SIZE)}"
            )
        os.ftruncate(self._descriptor, size)
        self.size = size

    def copy(self, source: SourceImage, progress: Callable[[float], None]) -> None:
        """Fills the empty file."""
        self.resize(source.size)
        for start, end in source.data_ranges():
            for offset in range(start, end, CHUNK_SIZE):
                data = source.read(offset, min(CHUNK_SIZE, end - offset))
                for at, part, is_hole in _parts(offset, data):
                    if not is_hole:
                        host_io.write_at(self._descriptor, at, part)
                progress(offset / source.size)

    def sync(self) -> None:
        """An image can be made again, so the host is spared the wait."""

    def close(self) -> None:
        """The descriptor stays the caller's."""

    def _read(self, offset: int, length: int) -> bytes:
        return host_io.read_at(self._descriptor, offset, length)

    def _write(self, offset: int, data: Buffer) -> None:
        for at, part, is_hole in _parts(offset, data):
            if is_hole:
                self._zero(at, len(part))
            else:
                host_io.write_at(self._descriptor, at, part)

    def _zero(self, offset: int, length: int) -> None:
        host_io.punch_hole(self._descriptor, offset, length)


def _parts(offset: int, data: Buffer) -> Iterator[tuple[int, memoryview, bool]]:
    """Splits data into runs of zeros and the rest, each with its offset."""
    view, start, in_hole = memoryview(data), 0, False
    for position in range(0, len(view), _HOLE_SIZE):
        is_hole = host_io.is_zeros(view[position : position + _HOLE_SIZE])
        if is_hole != in_hole and position:
            yield offset + start, view[start:position], in_hole
            start = position
        in_hole = is_hole
    if view:
        yield offset + start, view[start:], in_hole
