"""A package's zip, read in place from one open source.

Opening checks the whole structure (see zip_directory). Reading streams an entry in bounded
chunks, and checks its size and CRC. Any number of threads may read at once.
"""

import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from updater.base.sizes import KIB, format_size
from updater.base.source import CHUNK_SIZE, FileSource, ReadableAt, Window, read_chunks
from updater.errors import PackageError
from updater.package.remote import expect_reads
from updater.package.zip_directory import read_entries
from updater.package.zip_format import ZipEntry

__all__ = ["Archive", "ZipEntry"]

# Smaller than a chunk, because zlib copies the input it has not used after each call.
_DEFLATED_READ_SIZE = 256 * KIB


class Archive:
    def __init__(self, source: ReadableAt, name: str) -> None:
        self.source = source
        self.name = name
        self.entries: dict[str, ZipEntry] = read_entries(source, name)

    @classmethod
    @contextmanager
    def open(cls, path: str | os.PathLike[str]) -> Iterator["Archive"]:
        with FileSource.open(path) as source:
            yield cls(source, os.fspath(path))

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def entry(self, name: str) -> ZipEntry:
        try:
            return self.entries[name]
        except KeyError:
            raise PackageError(f"{self.name} has no entry {name}{self._hint(name)}") from None

    def window(self, name: str) -> Window:
        """Returns a stored entry, to be read at any offset. Its CRC is not checked."""
        entry = self.entry(name)
        if not entry.is_stored:
            raise PackageError(
                f"{name} in {self.name} is compressed (deflated), and must be stored to be read "
                "in place. Zip it again with `zip -0`"
            )
        return Window(self.source, entry.data_offset, entry.size)

    def read(self, name: str, limit: int) -> bytes:
        """Reads the whole entry, unless it is larger than `limit`."""
        size = self.entry(name).size
        if size > limit:
            raise PackageError(
                f"{name} in {self.name} is too large: {size} bytes, "
                f"and the limit is {format_size(limit)}"
            )
        whole = io.BytesIO()  # a join would need twice the memory
        whole.writelines(self.chunks(name))
        return whole.getvalue()

    def head(self, name: str, size: int) -> bytes:
        """Returns the first `size` bytes of an entry."""
        data = bytearray()
        for chunk in self.chunks(name):
            data += chunk
            if len(data) >= size:
                break
        return bytes(data[:size])

    def chunks(self, name: str) -> Iterator[bytes]:
        """Yields pieces of at most CHUNK_SIZE. The last one comes only if the CRC holds."""
        entry = self.entry(name)
        if entry.compressed_size > _DEFLATED_READ_SIZE:
            expect_reads(self.source, entry.data_offset, entry.compressed_size)
        if entry.is_stored or not entry.compressed_size:
            return self._checked(entry, read_chunks(self.source, entry.data_offset, entry.size))
        return self._checked(entry, self._inflate(entry))

    def _checked(self, entry: ZipEntry, chunks: Iterator[bytes]) -> Iterator[bytes]:
        size = crc = 0
        last = b""
        for chunk in chunks:
            size += len(chunk)
            if size > entry.size:
                raise self._corrupt(entry, f"it expands past its declared {entry.size} bytes")
            crc = zlib.crc32(chunk, crc)
            if size < entry.size:
                yield chunk
            else:
                last = chunk
        if size != entry.size:
            raise self._corrupt(entry, f"it holds {size} of its declared {entry.size} bytes")
        if crc != entry.crc:
            raise self._corrupt(entry, f"its CRC is {crc:08x}, and should be {entry.crc:08x}")
        if last:
            yield last

    def _inflate(self, entry: ZipEntry) -> Iterator[bytes]:
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        most = min(CHUNK_SIZE, entry.size + 1)
        pieces = read_chunks(
            self.source, entry.data_offset, entry.compressed_size, _DEFLATED_READ_SIZE
        )
        while not inflater.eof:
            data = inflater.unconsumed_tail or next(pieces, b"")
            try:
                chunk = inflater.decompress(data, most)
            except zlib.error as error:
                raise self._corrupt(entry, f"Zlib error ({error})") from error
            if chunk:
                yield chunk
            elif not data and not inflater.eof:
                raise self._corrupt(entry, "its compressed data ends early")

    def _corrupt(self, entry: ZipEntry, problem: str) -> PackageError:
        return PackageError(
            f"{entry.name} in {self.name} is corrupt: {problem}. Download it again, or zip it again"
        )

    def _hint(self, name: str) -> str:
        def loosely(path: str) -> str:
            return path.replace("\\", "/").removeprefix("./").strip("/").casefold()

        wanted = loosely(name)
        near = next((other for other in self.entries if loosely(other) == wanted), None)
        return f" (it has {near}; names must match exactly)" if near else ""
