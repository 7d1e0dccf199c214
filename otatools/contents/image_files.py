"""Images on the host: the sparse file being made, and the read-only one it starts from."""

import os
import struct
import threading
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

from otatools.contents.unpacking.views import PlainView, View
from updater.base import host_io
from updater.base.block_device import BlockDevice, Buffer
from updater.base.sizes import KIB, MIB, format_size
from updater.base.source import Progress, ReadableAt
from updater.errors import PackageError
from updater.images.sparse_image import MAX_SIZE
from updater.package.kind import HEAD_SIZE, FileKind, file_kind

_HOLE_SIZE = 64 * KIB  # shorter runs of zeros are written
_USUAL_SIZE = 256 * MIB  # keeps the progress moving where the size is not known
_EXT4 = struct.Struct("<1028xI16xI")  # blocks, and log2 of their size in KiB


class SourceImage:
    """Past its end it reads as zeros, which other tools often leave off. Threads may share it."""

    def __init__(self, view: View, path: str) -> None:
        self.view = view
        self.path = path
        self.size = view.size
        # Other views find their way as they are read.
        self._lock = nullcontext() if isinstance(view, PlainView) else threading.Lock()

    def read(self, offset: int, length: int) -> bytes:
        with self._lock:
            return self.view.read(offset, length).ljust(length, b"\0")


class ImageFile(BlockDevice):
    """Starts empty. Zeros become holes."""

    def __init__(self, name: str, descriptor: int, folder: Path) -> None:
        super().__init__(name, 0, writable=True)
        self.folder = folder  # has room for scratch files, as a tmpfs may not
        self.notes: list[str] = []  # doubts that turn up while it is written
        self._descriptor = descriptor

    def resize(self, size: int) -> None:
        if size > MAX_SIZE:
            raise PackageError(
                f"{self.name} would have {size} bytes; the limit is {format_size(MAX_SIZE)}"
            )
        os.ftruncate(self._descriptor, size)
        self.size = size

    def copy(self, view: View, progress: Progress) -> bool:
        """Fills the empty file, and tells whether any of it is other than zeros."""
        size = view.known_size
        self.resize(size or 0)
        done, has_data = 0, False
        for offset, data in view.all_runs():
            for at, part, is_hole in _parts(offset, data):
                if not is_hole:
                    host_io.write_at(self._descriptor, at, part)
                    has_data = True
            done = max(done, offset)
            progress(done / (size or done + _USUAL_SIZE))
        self.resize(view.size)
        return has_data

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


def ext4_size(image: ReadableAt) -> int:
    """Gives the size that an ext4 image needs in order to mount, and 0 for any other."""
    head = image.read(0, min(HEAD_SIZE, image.size))
    if file_kind(head, {FileKind.EXT4}) is not FileKind.EXT4:
        return 0
    blocks, scale = _EXT4.unpack_from(head)
    size: int = blocks * 1024 << scale if scale <= 6 else 0
    return size if size <= MAX_SIZE else 0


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
