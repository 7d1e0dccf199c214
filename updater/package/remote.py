"""What a reader can tell a source that is on a server."""

import bisect
from collections.abc import Iterable
from typing import Protocol, runtime_checkable

from updater.base.sizes import KIB, MIB
from updater.base.source import ReadableAt, Window

# Fetching this much for nothing takes about as long as another request, if there would be many.
_GAP_WORTH_FETCHING, _GAP_AMONG_FEW, _FEW = 256 * KIB, 4 * KIB, 32
_LARGEST_BATCH = 8 * MIB


@runtime_checkable
class Remote(Protocol):
    """This is a source whose reads cost requests, and can wait for long."""

    def expect(self, offset: int, length: int) -> None: ...

    def abort(self) -> None: ...


def is_remote(source: ReadableAt) -> bool:
    return is_remote(source.source) if isinstance(source, Window) else isinstance(source, Remote)


def expect_reads(source: ReadableAt, offset: int, length: int) -> None:
    """Says that this range is about to be read in order, so that one request can fetch it."""
    if isinstance(source, Window):
        expect_reads(source.source, source.offset + offset, min(length, source.size - offset))
    elif isinstance(source, Remote):
        source.expect(offset, length)


def abort_reads(source: ReadableAt) -> None:
    """Ends a read that another thread has waiting for a server, and refuses later ones."""
    if isinstance(source, Window):
        abort_reads(source.source)
    elif isinstance(source, Remote):
        source.abort()


def batched(source: ReadableAt, spans: Iterable[tuple[int, int]]) -> ReadableAt:
    """Lets neighbours among these (start, end) share a request, if read in rising order."""
    return _Batches(source, sorted(spans)) if is_remote(source) else source


class _Batches:
    def __init__(self, source: ReadableAt, spans: list[tuple[int, int]]) -> None:
        self._source = source
        self.size = source.size
        self._batches: list[tuple[int, int]] = []
        self._held_at, self._held = 0, b""
        gap = _GAP_WORTH_FETCHING if len(spans) > _FEW else _GAP_AMONG_FEW
        for start, end in spans:
            first, last = self._batches[-1] if self._batches else (0, -gap - 1)
            if start - last <= gap and end - first <= _LARGEST_BATCH:
                self._batches[-1] = first, max(last, end)
            else:
                self._batches.append((start, end))

    def read(self, offset: int, length: int) -> bytes:
        if not self._held_at <= offset <= self._held_at + len(self._held) - length:
            index = bisect.bisect_right(self._batches, offset, key=lambda batch: batch[0])
            start, end = self._batches[index - 1] if index else (0, -1)
            if offset + length > end:
                return self._source.read(offset, length)
            self._held_at, self._held = start, self._source.read(start, end - start)
        return self._held[offset - self._held_at : offset - self._held_at + length]
