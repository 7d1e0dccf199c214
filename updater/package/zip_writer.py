"""Writes zips that every recovery reads, with the same bytes for the same input.

Each entry is streamed, then its header is filled in, so there are no data descriptors and the
output must be seekable. zip64 records appear only past 4 GiB or 65,534 entries: Python's zipfile
writes them from 2 GiB on, and older phones cannot read them.
"""

import os
import stat
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, Self

from edify.text import to_bytes
from keys.zip_end import (
    CENTRAL_MARKER,
    END,
    END64,
    END64_MARKER,
    END_MARKER,
    FULL_16,
    FULL_32,
    LOCAL_MARKER,
    LOCATOR,
    LOCATOR_MARKER,
)
from updater.base.atomic_output import atomic_output
from updater.base.sizes import MIB
from updater.base.source import CHUNK_SIZE
from updater.errors import PackageError
from updater.package import zip_format as fmt
from updater.package.folder import list_folder
from updater.package.layout import PAYLOAD
from updater.package.zip_format import ZipEntry

_TIME, _DATE = 0, (2009 - 1980) << 9 | 1 << 5 | 1
_VERSION, _VERSION_ZIP64 = 20, 45
_DOS_DIRECTORY = 0x10
# Holds the place of zip64 sizes that turn out not to be needed: Android's alignment field.
_PLACEHOLDER = fmt.FIELD.pack(0xD935, 16) + struct.pack("<H14x", 1)
# Deflate adds about 0.03% to data that does not compress.
_SURELY_32_BIT = FULL_32 - 4 * MIB


Deflate = Callable[[Iterable[bytes]], Iterable[bytes]]  # makes one raw deflate stream


def deflate_in_series(chunks: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    yield from map(deflater.compress, chunks)
    yield deflater.flush()


class ZipWriter:
    """Use it in a `with` block, on an empty stream. Each `add` returns the entry as placed."""

    def __init__(self, stream: BinaryIO, deflate: Deflate = deflate_in_series) -> None:
        self._stream = stream
        self._deflate = deflate
        self.entries: dict[str, ZipEntry] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self._write_directory()

    def add(
        self, name: str, data: bytes | Iterable[bytes], *, stored: bool = False, mode: int = 0o644
    ) -> ZipEntry:
        """Adds a file from its bytes, or from chunks of any total size."""
        if isinstance(data, bytes):
            return self._add(name, [data], len(data), stored, stat.S_IFREG | mode)
        return self._add(name, data, None, stored, stat.S_IFREG | mode)

    def add_file(self, name: str, path: Path, *, stored: bool = False) -> ZipEntry:
        """Of the file's mode only the executable bit is kept, so that umask does not matter."""
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            mode = stat.S_IFREG | (0o755 if status.st_mode & stat.S_IXUSR else 0o644)
            chunks = iter(partial(file.read, CHUNK_SIZE), b"")
            return self._add(name, chunks, status.st_size, stored, mode)

    def add_symlink(self, name: str, target: str) -> ZipEntry:
        return self._add(name, [to_bytes(target)], 0, True, stat.S_IFLNK | 0o777)

    def add_directory(self, name: str) -> ZipEntry:
        return self._add(name.rstrip("/") + "/", [], 0, True, stat.S_IFDIR | 0o755)

    def next_data_offset(self, name: str) -> int:
        """Predicts the data offset of `add(name, some_bytes)`, for an entry that states it."""
        return self._stream.tell() + fmt.LOCAL.size + len(to_bytes(name))

    def _add(
        self, name: str, chunks: Iterable[bytes], size_hint: int | None, stored: bool, mode: int
    ) -> ZipEntry:
        self._check_name(name)
        extra = _PLACEHOLDER if size_hint is None or size_hint >= _SURELY_32_BIT else b""
        header_offset = self._stream.tell()
        data_offset = self.next_data_offset(name) + len(extra)
        self._stream.write(bytes(data_offset - header_offset))
        size, crc = self._write_data(chunks, stored)
        end = self._stream.tell()
        entry = ZipEntry(
            name, size, end - data_offset, crc, stored, mode, header_offset, data_offset
        )
        if max(size, entry.compressed_size, header_offset) >= FULL_32:
            entry = entry._replace(has_zip64_sizes=True)
        self._stream.seek(header_offset)
        self._stream.write(_local_header(entry, extra))
        self._stream.seek(end)
        self.entries[name] = entry
        return entry

    def _check_name(self, name: str) -> None:
        if name in self.entries:
            raise PackageError(f"{name} would be in the zip twice")
        try:
            valid = 0 < len(name.encode()) <= FULL_16 and "\0" not in name
        except UnicodeEncodeError:
            valid = False
        if not valid:
            raise PackageError(f"'{name}' cannot name a zip entry, which needs UTF-8: rename it")

    def _write_data(self, chunks: Iterable[bytes], stored: bool) -> tuple[int, int]:
        size = crc = 0

        def counted() -> Iterator[bytes]:
            nonlocal size, crc
            for chunk in chunks:
                size, crc = size + len(chunk), zlib.crc32(chunk, crc)
                yield chunk

        self._stream.writelines(counted() if stored else self._deflate(counted()))
        return size, crc

    def _write_directory(self) -> None:
        write = self._stream.write
        offset = self._stream.tell()
        for entry in self.entries.values():
            write(_central_header(entry))
        end = self._stream.tell()
        count, size = len(self.entries), end - offset
        if count >= FULL_16 or end >= FULL_32:
            head = END64_MARKER, END64.size - 12, _VERSION_ZIP64, _VERSION_ZIP64
            write(END64.pack(*head, 0, 0, count, count, size, offset))
            write(LOCATOR.pack(LOCATOR_MARKER, 0, end, 1))
            # A full count alone does not send a phone to the zip64 record.
            count, size, offset = FULL_16, FULL_32, FULL_32
        write(END.pack(END_MARKER, 0, 0, count, count, size, offset, 0))


def _zip64_field(*values: int) -> bytes:
    return struct.pack(f"<2H{len(values)}Q", fmt.ZIP64_FIELD, 8 * len(values), *values)


def _shared_fields(entry: ZipEntry, zip64: bool) -> tuple[int, ...]:
    """Returns what both headers hold, from the version to the name's length."""
    version = _VERSION_ZIP64 if zip64 else _VERSION
    flags = 0 if entry.name.isascii() else fmt.FLAG_UTF8
    method = fmt.STORED if entry.is_stored else fmt.DEFLATED
    sizes = (FULL_32, FULL_32) if zip64 else (entry.compressed_size, entry.size)
    return version, flags, method, _TIME, _DATE, entry.crc, *sizes, len(entry.name.encode())


def _local_header(entry: ZipEntry, extra: bytes) -> bytes:
    zip64 = max(entry.size, entry.compressed_size) >= FULL_32
    if zip64 and not extra:
        raise PackageError(f"{entry.name} grew past 4 GiB while it was being zipped")
    if zip64:
        extra = _zip64_field(entry.size, entry.compressed_size)
    header = fmt.LOCAL.pack(LOCAL_MARKER, *_shared_fields(entry, zip64), len(extra))
    return header + entry.name.encode() + extra


def _central_header(entry: ZipEntry) -> bytes:
    wide = entry.size, entry.compressed_size, entry.header_offset
    zip64 = entry.has_zip64_sizes
    extra = _zip64_field(*wide) if zip64 else b""
    attributes = entry.unix_mode << 16 | (_DOS_DIRECTORY if entry.is_dir else 0)
    header = fmt.CENTRAL.pack(
        *(CENTRAL_MARKER, _VERSION_ZIP64, fmt.UNIX_HOST, *_shared_fields(entry, zip64)),
        *(len(extra), 0, 0, 0, attributes, FULL_32 if zip64 else entry.header_offset),
    )
    return header + entry.name.encode() + extra


def zip_folder(folder: Path, output: Path) -> None:
    """Zips what is in a folder, as `list_folder` lists it. Symlinks and empty folders are kept."""
    entries = list_folder(folder, output.resolve()).entries
    with atomic_output(output) as stream, ZipWriter(stream) as writer:
        add_entries(writer, entries, compress=True)


def add_entries(writer: ZipWriter, entries: dict[str, Path], *, compress: bool) -> None:
    for name, path in entries.items():
        if path.is_symlink():
            writer.add_symlink(name, os.readlink(path))
        elif path.is_dir():
            writer.add_directory(name)
        elif path.is_file():
            writer.add_file(name, path, stored=not compress or name == PAYLOAD)
        else:
            raise PackageError(f"{path} is a device, pipe or socket, which a zip cannot hold")
