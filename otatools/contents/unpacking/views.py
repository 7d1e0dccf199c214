"""Raw images that are put together from other files, and know where they are surely zeros."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import NamedTuple

from otatools.contents.unpacking.members import HostFile
from otatools.contents.unpacking.streams import Reading, known_size
from updater.base import host_io
from updater.base.source import CHUNK_SIZE, FileSource, ReadableAt
from updater.errors import PackageError
from updater.images.sparse_image import Region, RegionKind, SparseImage
from updater.package.remote import expect_reads

Run = tuple[int, bytes]  # an offset, and at most a chunk of bytes
Span = tuple[int, int]  # a start and an end


class View(ABC):
    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def runs(self, start: int, end: int) -> Iterator[Run]:
        """Yields what may be other than zeros in a range, in the order that is cheapest to read."""

    @property
    def known_size(self) -> int | None:
        return self.size

    def all_runs(self) -> Iterator[Run]:
        return self.runs(0, self.size)

    def read(self, offset: int, length: int) -> bytes:
        length = max(min(length, self.size - offset), 0)
        data = bytearray(length)
        for at, run in self.runs(offset, offset + length):
            if len(run) == length:
                return run
            data[at - offset : at - offset + len(run)] = run
        return bytes(data)


class PlainView(View):
    def __init__(self, source: ReadableAt, label: str) -> None:
        self._source = source
        self._label = label

    @property
    def size(self) -> int:
        return self._source.size

    @property
    def known_size(self) -> int | None:
        return known_size(self._source)

    def read(self, offset: int, length: int) -> bytes:
        return self._source.read(offset, length)

    def all_runs(self) -> Iterator[Run]:
        if self.known_size is not None:
            yield from self.runs(0, self.size)
            return
        offset = 0
        while chunk := self._source.read(offset, CHUNK_SIZE):
            yield offset, chunk
            offset += len(chunk)

    def runs(self, start: int, end: int) -> Iterator[Run]:
        if self.known_size is not None and end > self.size:
            raise self._cut_off(end)
        expect_reads(self._source, start, end - start)
        for first, last in self._stored_spans(start, end):
            for offset in range(first, last, CHUNK_SIZE):
                length = min(CHUNK_SIZE, last - offset)
                if len(chunk := self._source.read(offset, length)) < length:
                    raise self._cut_off(end)
                yield offset, chunk

    def _stored_spans(self, start: int, end: int) -> Iterator[Span]:
        with ExitStack() as stack:
            file = self._source
            if isinstance(file, HostFile):
                file = stack.enter_context(FileSource.open(file.path))
            if isinstance(file, FileSource):
                yield from host_io.data_ranges(file.fileno(), start, end)
            else:
                yield start, end

    def _cut_off(self, end: int) -> PackageError:
        return PackageError(
            f"{self._label} is cut off: it has {self.size} bytes, and {end} are needed. "
            "A piece of it is missing, or the download did not finish"
        )


class SparseView(View):
    """Lays sparse images over one another, as flashing each in turn does."""

    def __init__(self, reading: Reading, pieces: Sequence[SparseImage], label: str) -> None:
        self._reading = reading
        self._pieces = pieces
        self._label = label
        self._size = max(piece.size for piece in pieces)

    @property
    def size(self) -> int:
        return self._size

    def runs(self, start: int, end: int) -> Iterator[Run]:
        if end > self._size:
            raise PackageError(f"{self._label} expands to {self._size} bytes, and {end} are needed")
        for piece, region in self._regions(start, end):
            if region.is_zeros:
                continue
            if region.kind is RegionKind.FILL and end - start > CHUNK_SIZE:  # not a mere read
                self._reading.count(region.length, self._label)
            offset = region.offset
            for chunk in piece.chunks(region):
                yield offset, chunk
                offset += len(chunk)

    def covers(self, start: int, end: int) -> bool:
        """Tells whether any piece says anything about a range."""
        return next(self._regions(start, end), None) is not None

    def end_of_data(self, start: int, end: int) -> int:
        """Finds the last place in a range about which any piece says anything."""
        return max((one.offset + one.length for _, one in self._regions(start, end)), default=start)

    def _regions(self, start: int, end: int) -> Iterator[tuple[SparseImage, Region]]:
        """The last piece wins, so an earlier one is read only for what is still open."""
        open_spans = [(start, end)]
        for piece in reversed(self._pieces):
            spans, open_spans = open_spans, []
            for first, last in spans:
                for region in piece.regions(first, last):
                    if region.kind is not RegionKind.DONT_CARE:
                        yield piece, region
                    elif piece is not self._pieces[0]:
                        open_spans.append((region.offset, region.offset + region.length))
                if last > piece.size:
                    open_spans.append((max(first, piece.size), last))


class Part(NamedTuple):
    offset: int
    length: int
    view: View
    view_offset: int = 0


class JoinedView(View):
    """Parts of other views, which do not overlap, with zeros between them."""

    def __init__(self, parts: Iterable[Part], size: int) -> None:
        self._parts = sorted(parts, key=lambda part: part.offset)
        self._size = size

    @classmethod
    def end_to_end(cls, views: Sequence[View]) -> "JoinedView":
        *offsets, size = accumulate((view.size for view in views), initial=0)
        return cls(map(Part, offsets, (view.size for view in views), views), size)

    @property
    def size(self) -> int:
        return self._size

    def runs(self, start: int, end: int) -> Iterator[Run]:
        if end > self._size:
            raise PackageError(
                f"the pieces have {self._size} bytes together, and {end} are needed. "
                "The last is missing, or the download did not finish"
            )
        first = max(bisect.bisect_right(self._parts, start, key=lambda part: part.offset) - 1, 0)
        last = bisect.bisect_left(self._parts, end, key=lambda part: part.offset)
        for part in sorted(self._parts[first:last], key=lambda part: part.view_offset):
            shift = part.view_offset - part.offset
            begin, stop = max(start, part.offset), min(end, part.offset + part.length)
            if begin < stop:
                for at, run in part.view.runs(begin + shift, stop + shift):
                    yield at - shift, run
