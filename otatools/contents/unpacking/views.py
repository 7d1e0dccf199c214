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
from updater.images.super.metadata import GEOMETRY_OFFSETS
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

    def gaps(self, start: int, end: int) -> Iterator[Span]:
        """Yields the parts of a range that a missing piece of a split image may have held."""
        return iter(())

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


class PiecesView(SparseView):
    """The pieces of a split image do not say how many they are.

    Each starts where the one before it stopped, or after a run that the whole image skips too. All
    but the last are about equally full, so a short run between two is not a missing piece.
    """

    def gaps(self, start: int, end: int) -> Iterator[Span]:
        if sum(region.length for _, region in self._regions(start, end)) == end - start:
            return
        for piece in self._pieces:
            if _next_data(piece, end) is None:  # any other need not be read to its end
                first = piece.data_end()
                following = (_next_data(other, first) for other in self._pieces)
                last = min((at for at in following if at is not None), default=self.size)
                has_room = last == self.size or last - first >= piece.stored_size() // 2
                if has_room and max(first, start) < min(last, end):
                    yield max(first, start), min(last, end)

    def has_start(self) -> bool:
        """Every kind of image has a header in its first two blocks."""
        return next(self._regions(0, GEOMETRY_OFFSETS[1]), None) is not None


def _next_data(piece: SparseImage, start: int) -> int | None:
    written = (one for one in piece.regions(start) if one.kind is not RegionKind.DONT_CARE)
    return next((region.offset for region in written), None)


class Part(NamedTuple):
    offset: int
    length: int
    view: View
    view_offset: int = 0


class JoinedView(View):
    """Joins parts of other views, which do not overlap, with zeros between them."""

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
        for view, first, last, shift in self._cut_to(start, end):
            yield from ((at - shift, run) for at, run in view.runs(first, last))

    def gaps(self, start: int, end: int) -> Iterator[Span]:
        for view, first, last, shift in self._cut_to(start, end):
            yield from ((begin - shift, stop - shift) for begin, stop in view.gaps(first, last))

    def _cut_to(self, start: int, end: int) -> Iterator[tuple[View, int, int, int]]:
        """Yields each view in a range, the range in its own offsets, and how far those are on."""
        first = max(bisect.bisect_right(self._parts, start, key=lambda part: part.offset) - 1, 0)
        last = bisect.bisect_left(self._parts, end, key=lambda part: part.offset)
        for part in sorted(self._parts[first:last], key=lambda part: part.view_offset):
            shift = part.view_offset - part.offset
            begin, stop = max(start, part.offset), min(end, part.offset + part.length)
            if begin < stop:
                yield part.view, begin + shift, stop + shift, shift
