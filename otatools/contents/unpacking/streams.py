"""Reading compressed data at any offset, in bounded memory.

A read ahead of the decoder skips to there. A read behind it starts again: from the last of the
copies of its state that deflate allows, or else from the beginning. Readers mostly go forward, so
that is rare; where it is not, the data is unpacked once to a scratch file.
"""

import bisect
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

from otatools.contents.unpacking.compression import INFLATED, Inflater, decode_streams, decompress
from updater.base.host_io import write_sparsely
from updater.base.sizes import GIB, KIB, MIB, format_size
from updater.base.source import FileSource, ReadableAt, Window, read_chunks
from updater.errors import PackageError, PatchError
from updater.package.kind import HEAD_SIZE
from updater.package.remote import expect_reads

MAX_EXPANSION = 64 * GIB  # of one input, over all its layers

_FIRST_READ, _LATER_READS = 16 * KIB, 128 * KIB
_BOOKMARK_DISTANCE = 32 * MIB
_CHEAP_RESTART = 4 * MIB
_MOST_RESTARTS = 2
_LONGEST_GAP = MIB


class Checksum(Protocol):
    """This is a check over all of a file, of which images may need only parts."""

    label: str

    def verify(self, most: int | None) -> bool:
        """Raises if it fails. Returns False if more than `most` bytes would have to be read."""
        ...


class Reading(ExitStack):
    """Holds what the layers of one input share: its limit, its scratch files and its decoders."""

    def __init__(self, scratch_folder: Path | None = None) -> None:
        super().__init__()
        self.lock = threading.RLock()
        self._scratch_folder = scratch_folder
        self._expanded = 0
        self._decoding: dict[int, Unpacked] = {}

    def scratch_file(self) -> BinaryIO:
        """The file has no name. It lies near the output, as /tmp is often memory."""
        folder = self._scratch_folder
        while folder and not folder.is_dir():
            folder = folder.absolute().parent
        return self.enter_context(tempfile.TemporaryFile(dir=folder))

    def check_room(self, size: int, label: str) -> None:
        if self._expanded + size > MAX_EXPANSION:
            raise PackageError(
                f"{label} expands past the limit of {format_size(MAX_EXPANSION)} for one input"
            )

    def count(self, size: int, label: str) -> None:
        self.check_room(size, label)
        self._expanded += size

    def give_turn(self, stream: "Unpacked", depth: int) -> None:
        """One decoder lives at each depth, so that memory does not grow with the entries."""
        if (last := self._decoding.get(depth, stream)) is not stream:
            last.pause()
        self._decoding[depth] = stream


class _Bookmark(NamedTuple):
    offset: int
    packed_offset: int
    inflater: Inflater | None


class Unpacked:
    """Gives the decompressed bytes of a source. `size` may have to decode all of it."""

    def __init__(
        self,
        reading: Reading,
        packed: ReadableAt,
        compression: str,
        label: str,
        depth: int,
        declared: tuple[int, int] | None = None,
    ) -> None:
        """`declared` is the size and the CRC that a zip states."""
        self.label = label
        self.known_size = declared[0] if declared else None
        self._reading = reading
        self._packed = packed
        self._compression = compression
        self._depth = depth
        self._declared = declared
        self._bookmarks = [_Bookmark(0, 0, None)]
        self._decoded: Iterator[bytes] | None = None
        self._previous = self._chunk = self._head = b""  # the first two end at the position
        self._position = self._furthest = self._crc = self._restarts = 0
        self._is_verified = False
        self._scratch: FileSource | None = None

    @property
    def size(self) -> int:
        if self.known_size is None:
            self.verify(None)
        return self.known_size or 0

    def read(self, offset: int, length: int) -> bytes:
        with self._reading.lock:
            if self.known_size is not None:
                length = min(length, self.known_size - offset)
            if length <= 0 or offset + length <= len(self._head):
                return self._head[offset : offset + max(length, 0)]
            self._go_near(offset)
            if self._scratch:
                return self._scratch.read(offset, length)
            return b"".join(self._parts(offset, offset + length))

    def verify(self, most: int | None) -> bool:
        with self._reading.lock:
            if self._is_verified:
                return True
            stop = None if most is None else self._furthest + most
            if stop is not None and (self.known_size or 0) > stop:
                return False
            self._go_near(self._furthest)
            while not self._is_verified and (stop is None or self._position <= stop):
                self._advance()
            return self._is_verified

    def pause(self) -> None:
        self._decoded, self._previous, self._chunk = None, b"", b""

    def _parts(self, offset: int, end: int) -> Iterator[memoryview]:
        while offset < end:
            behind = self._position - offset
            if behind <= 0:
                if not self._advance():
                    return
                continue
            chunk = self._chunk
            if behind > len(chunk):
                chunk, behind = self._previous, behind - len(chunk)
            part = memoryview(chunk)[len(chunk) - behind :][: end - offset]
            offset += len(part)
            yield part

    def _go_near(self, offset: int) -> None:
        """Leaves the decoder where it can reach `offset` by going forward."""
        if self._scratch:
            return
        index = bisect.bisect_right(self._bookmarks, offset, key=lambda one: one.offset) - 1
        bookmark = self._bookmarks[index]
        held_from = self._position - len(self._chunk) - len(self._previous)
        if self._decoded and held_from <= offset and bookmark.offset <= self._position:
            return
        self._reading.give_turn(self, self._depth)
        self.pause()
        self._position, self._decoded = bookmark.offset, self._decode(bookmark)
        if self._compression not in INFLATED and self._furthest > _CHEAP_RESTART:
            self._restarts += 1
            if self._restarts > _MOST_RESTARTS:
                file = self._reading.scratch_file()
                write_sparsely(file, iter(self._advance, b""))
                file.flush()
                self._scratch = FileSource(file.fileno())
                self.pause()

    def _advance(self) -> bytes:
        """Decodes a chunk. It is empty at the end."""
        assert self._decoded is not None
        try:
            if chunk := next(self._decoded, b""):
                self._previous, self._chunk = self._chunk, chunk
                self._position += len(chunk)
                self._take_in(chunk)
            if not chunk or (self._position == self.known_size and not self._is_verified):
                self._end(self._position + len(next(self._decoded, b"")))
        except BaseException as error:
            self.pause()  # a generator that has raised would pass for one that has ended
            if isinstance(error, PatchError):
                raise damaged(self.label, str(error)) from None
            raise
        return chunk

    def _take_in(self, chunk: bytes) -> None:
        """Counts and checks the part of a chunk that is decoded for the first time."""
        if self.known_size is not None and self._position > self.known_size:
            self._end(self._position)
        if (new := self._position - self._furthest) > 0:
            self._reading.count(new, self.label)
            fresh = memoryview(chunk)[-new:]
            self._head += fresh[: HEAD_SIZE - len(self._head)]
            self._crc = zlib.crc32(fresh, self._crc) if self._declared else 0
            self._furthest = self._position

    def _end(self, size: int) -> None:
        if self._declared:
            declared_size, crc = self._declared
            if size != declared_size:
                extent = "expands past" if size > declared_size else f"holds {size} of"
                raise damaged(self.label, f"it {extent} its declared {declared_size} bytes")
            _check_crc(self.label, self._crc, crc)
        self.known_size, self._is_verified = size, True

    def _decode(self, bookmark: _Bookmark) -> Iterator[bytes]:
        if self._compression not in INFLATED:
            return decompress(self._compression, _chunks_from(self._packed, 0))
        bits, magic = INFLATED[self._compression]
        inflaters: list[Inflater] = []

        def start() -> Inflater:
            resumed = bookmark.inflater if not inflaters else None
            inflaters[:] = [resumed.copy() if resumed else Inflater(bits)]
            return inflaters[0]

        def packed_chunks() -> Iterator[bytes]:
            """Whenever more input is asked for, all that came before has been decoded."""
            at = bookmark.packed_offset
            for chunk in _chunks_from(self._packed, at):
                is_due = self._position >= self._bookmarks[-1].offset + _BOOKMARK_DISTANCE
                if is_due and not inflaters[0].eof:
                    self._bookmarks.append(_Bookmark(self._position, at, inflaters[0].copy()))
                at += len(chunk)
                yield chunk

        return decompress(self._compression, packed_chunks(), partial(decode_streams, start, magic))


class StoredEntry(Window):
    """This is an entry that is read in place.

    Its CRC is worked out from reads that come in order.
    """

    def __init__(self, source: ReadableAt, offset: int, size: int, label: str, crc: int) -> None:
        super().__init__(source, offset, size)
        self.label = label
        self._declared_crc = crc
        self._crc = self._position = 0
        self._lock = threading.RLock()

    def read(self, offset: int, length: int) -> bytes:
        with self._lock:
            if 0 < offset - self._position <= _LONGEST_GAP:
                self.read(self._position, offset - self._position)
            data = super().read(offset, length)
            if offset <= self._position < offset + len(data):
                self._crc = zlib.crc32(memoryview(data)[self._position - offset :], self._crc)
                self._position = offset + len(data)
            return data

    def verify(self, most: int | None) -> bool:
        rest = self.size - self._position
        if most is not None and rest > most:
            return False
        expect_reads(self, self._position, rest)
        for _ in read_chunks(self, self._position, rest):
            pass
        _check_crc(self.label, self._crc, self._declared_crc)
        return True


def known_size(source: ReadableAt) -> int | None:
    """Returns the size, unless finding it would take decoding."""
    return source.known_size if hasattr(source, "known_size") else source.size


def damaged(label: str, problem: str) -> PackageError:
    return PackageError(f"{label} is corrupt: {problem}. Download it again")


def _check_crc(label: str, found: int, declared: int) -> None:
    if found != declared:
        raise damaged(label, f"its CRC is {found:08x}, and should be {declared:08x}")


def _chunks_from(source: ReadableAt, offset: int) -> Iterator[bytes]:
    """The first is small and unannounced, as it is often all that is wanted of a server."""
    chunk = source.read(offset, _FIRST_READ)
    yield chunk
    offset += len(chunk)
    if (size := known_size(source)) and offset < size:
        expect_reads(source, offset, size - offset)
    while chunk := source.read(offset, _LATER_READS):
        offset += len(chunk)
        yield chunk
