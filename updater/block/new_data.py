"""NAME.new.dat, plain or brotli: the blocks of every `new` command, end to end."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import brotli

from updater.block.threads import read_ahead
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.sizes import MIB

_CHUNKS_AHEAD = 24  # keeps the decompressor busy while the writer waits at a barrier


class NewData:
    def __init__(self, chunks: Iterator[bytes], name: str, needed: int) -> None:
        self._chunks = chunks
        self._name = name
        self._needed = needed
        self._taken = 0
        self._rest = memoryview(b"")

    def take(self, length: int) -> Iterator[memoryview]:
        """The next `length` bytes, in pieces of at most 1 MiB."""
        while length:
            self._rest = self._rest or memoryview(next(self._chunks, b""))
            if not self._rest:
                raise _too_short(self._name, self._taken, self._needed)
            piece = self._rest[: min(length, MIB)]
            self._rest = self._rest[len(piece) :]
            self._taken += len(piece)
            length -= len(piece)
            yield piece

    def skip(self, length: int) -> None:
        for _ in self.take(length):
            pass


@contextmanager
def open_new_data(package: Archive, name: str, needed: int) -> Iterator[NewData]:
    """As on a phone, the name tells whether it is brotli, and bytes left over are ignored."""
    size = package.entry(name).size
    with ExitStack() as stack:
        chunks = package.chunks(name)
        if name.endswith(".br"):
            chunks = _decompress(stack.enter_context(read_ahead(chunks, 2)), name)
        elif size < needed:
            raise _too_short(name, size, needed)
        yield NewData(stack.enter_context(read_ahead(chunks, _CHUNKS_AHEAD)), name, needed)


def _decompress(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    decoder = brotli.Decompressor()
    try:
        for chunk in chunks:
            output = decoder.process(chunk, output_buffer_limit=MIB // 2)
            while output or not decoder.can_accept_more_data():
                if output:
                    yield output
                if decoder.is_finished():
                    break
                output = decoder.process(b"", output_buffer_limit=MIB // 2)
    except brotli.error:
        raise PackageError(
            f"Decompression failed: {name} is damaged, or is not brotli. Download the package again"
        ) from None


def _too_short(name: str, size: int, needed: int) -> PackageError:
    return PackageError(
        f"missing {needed - size} bytes of new data: {name} holds {size}, and the transfer list "
        f"writes {needed}. They are from different builds, or it was cut off"
    )
