"""What a reader can tell a source that is on a server."""

from typing import Protocol, runtime_checkable

from updater.base.source import ReadableAt, Window


@runtime_checkable
class Remote(Protocol):
    """A source whose reads cost requests, and can wait for long."""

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
    """From another thread: ends a read that is waiting for a server, and refuses later ones."""
    if isinstance(source, Window):
        abort_reads(source.source)
    elif isinstance(source, Remote):
        source.abort()
