"""NAME.new.dat, plain or brotli: the blocks of every `new` command, end to end."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import brotli

from updater.base.block_device import Buffer
from updater.base.sizes import MIB
from updater.base.threads import read_ahead
from updater.block.ranges import BLOCK_SIZE
from updater.errors import PackageError
from updater.package.archive import Archive

_OUTPUT_STEP = MIB // 2  # the library passes it by up to as much again
_CHUNKS_AHEAD = 8  # keeps the decompressor busy while the writer waits at a barrier


class NewData:
    def __init__(self, chunks: Iterator[bytes], name: str, needed: int) -> None:
        self._chunks = chunks
        self._name = name
        self._needed = needed
        self._taken = 0
        self._rest = memoryview(b"")

    def take(self, length: int) -> Iterator[Buffer]:
        """Yields the next `length` bytes, in whole blocks, at most 1 MiB at a time."""
        while length:
            whole = min(length, MIB, len(self._rest) // BLOCK_SIZE * BLOCK_SIZE)
            piece = self._cut(whole) if whole else self._joined_block()
            length -= len(piece)
            yield piece

    def skip(self, length: int) -> None:
        for _ in self.take(length):
            pass

    def _joined_block(self) -> bytes:
        """Chunks end anywhere, and only whole blocks can be left as holes."""
        block = bytes(self._cut(BLOCK_SIZE))
        while len(block) < BLOCK_SIZE:
            self._rest = memoryview(next(self._chunks, b""))
            if not self._rest:
                raise _too_short(self._name, self._taken, self._needed)
            block += self._cut(BLOCK_SIZE - len(block))
        return block

    def _cut(self, most: int) -> memoryview:
        piece, self._rest = self._rest[:most], self._rest[most:]
        self._taken += len(piece)
        return piece


@contextmanager
def open_new_data(package: Archive, name: str, needed: int) -> Iterator[NewData]:
    """As on a phone, the name tells whether it is brotli, and bytes left over are ignored."""
    size = package.entry(name).size
    with ExitStack() as stack:
        chunks = package.chunks(name)
        if name.endswith(".br"):
            chunks = filter(None, _decompress(stack.enter_context(read_ahead(chunks, 2)), name))
        elif size < needed:
            raise _too_short(name, size, needed)
        yield NewData(stack.enter_context(read_ahead(chunks, _CHUNKS_AHEAD)), name, needed)


def _decompress(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    decoder = brotli.Decompressor()
    decode = partial(decoder.process, output_buffer_limit=_OUTPUT_STEP)
    try:
        for chunk in chunks:
            yield decode(chunk)
            while not decoder.can_accept_more_data():
                yield decode(b"")
        # Asked for with no input to work on, output comes 32 KiB at a time: so only at the end.
        while not decoder.is_finished() and (output := decode(b"")):
            yield output
    except brotli.error:
        raise PackageError(
            f"Decompression failed: {name} is damaged, or is not brotli. Download the package again"
        ) from None


def _too_short(name: str, size: int, needed: int) -> PackageError:
    return PackageError(
        f"missing {needed - size} bytes of new data: {name} holds {size}, and the transfer list "
        f"writes {needed}. They are from different builds, or it was cut off"
    )
