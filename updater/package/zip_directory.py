"""Reads a zip's directory, and refuses any zip that a phone refuses or that reads two ways.

Python's zipfile accepts duplicate names, leading bytes and local headers that contradict the
directory, and recodes names. Here every local header is checked when the zip is opened, so that
a bad zip is refused before anything is written. Android's wording is given in brackets.
"""

import re
import struct
from itertools import pairwise

from edify.text import to_bytes, to_text
from keys.file_kinds import HEAD_SIZE, describe_file
from keys.zip_end import (
    CENTRAL_MARKER,
    FULL_32,
    LOCAL_MARKER,
    Directory,
    ZipError,
    damaged_zip,
    find_zip_end,
    invalid_zip,
    locate_directory,
)
from updater.base.source import ReadableAt, read_exactly
from updater.errors import DuplicateEntryError, PackageError
from updater.package import zip_format as fmt
from updater.package.kind import kind_by_name
from updater.package.remote import batched
from updater.package.zip_format import ZipEntry

MAX_ENTRIES = 500_000
# Deflate cannot do better than 1032 to 1, so a larger claim is false.
MAX_DEFLATE_RATIO = 1032

_DESCRIPTOR_SIZE = 24  # at most
# Android checks only the shape of UTF-8, and lets overlong forms and surrogates pass.
_VALID_NAME = re.compile(
    rb"(?:[\x01-\x7f]++|[\xc0-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf7][\x80-\xbf]{3})++"
)


def read_entries(source: ReadableAt, name: str) -> dict[str, ZipEntry]:
    try:
        directory = locate_directory(source, find_zip_end(source))
        _check_directory(source, directory)
        records = _read_records(source, directory)
        return _index(_read_locals(source, records, directory.offset), name)
    except ZipError as error:
        if kind := kind_by_name(name):
            raise PackageError(f"{name} is not a zip: it is {kind.value}") from error
        raise PackageError(f"{name} {error}") from error


def _check_directory(source: ReadableAt, directory: Directory) -> None:
    if not directory.entry_count:
        raise invalid_zip("it has no entries", "Empty archive")
    if directory.entry_count > MAX_ENTRIES:
        raise ZipError(
            f"has too many entries: {directory.entry_count}, and the limit is {MAX_ENTRIES}"
        )
    if source.read(0, len(LOCAL_MARKER)) != LOCAL_MARKER:
        kind = describe_file(source.read(0, HEAD_SIZE))
        raise invalid_zip(f"other data comes before its first entry ({kind}). Zip its files again")


def _read_records(source: ReadableAt, directory: Directory) -> list[ZipEntry]:
    """Gives the entries as the directory tells them, with no data offsets yet."""
    data = read_exactly(source, directory.offset, directory.size)
    records = []
    at = 0
    for index in range(directory.entry_count):
        if at + fmt.CENTRAL.size > len(data) or not data.startswith(CENTRAL_MARKER, at):
            raise damaged_zip(
                f"directory record {index + 1} of {directory.entry_count} "
                f"is not at offset {directory.offset + at}"
            )
        record, at = _parse_record(data, at)
        records.append(record)
    if at > len(data) or data.startswith(CENTRAL_MARKER, at):
        raise damaged_zip(f"its directory does not end after its {directory.entry_count} entries")
    return records


def _parse_record(data: bytes, at: int) -> tuple[ZipEntry, int]:
    fields = fmt.CENTRAL.unpack_from(data, at)
    host, _, flags, method, _, _, crc, compressed, size = fields[2:11]
    name_length, extra_length, comment_length, _, _, attributes, offset = fields[11:]
    extra_at = at + fmt.CENTRAL.size + name_length
    if not _VALID_NAME.fullmatch(raw_name := data[extra_at - name_length : extra_at]):
        raise invalid_zip(
            f"the name {repr(raw_name)[1:]} is empty, holds a NUL or is not UTF-8. "
            "Rename the file, or zip it with a tool that writes UTF-8 names",
            "Invalid entry name",
        )
    name = to_text(raw_name)
    if is_wide := FULL_32 in (size, compressed, offset):
        extra = data[extra_at : extra_at + extra_length]
        size, compressed, offset = _widen(name, extra, size, compressed, offset)
    mode = attributes >> 16 if host == fmt.UNIX_HOST else 0
    record = ZipEntry(
        name, size, compressed, crc, method == fmt.STORED, mode, offset, 0, host, is_wide
    )
    _check_record(record, flags, method)
    return record, extra_at + extra_length + comment_length


def _widen(name: str, extra: bytes, *values: int) -> list[int]:
    """Replaces each full 32-bit value with the one in the zip64 extra field."""
    at = 0
    while at + fmt.FIELD.size <= len(extra):
        kind, length = fmt.FIELD.unpack_from(extra, at)
        at += fmt.FIELD.size + length
        if kind != fmt.ZIP64_FIELD or at > len(extra):
            continue
        wide = list(struct.unpack_from(f"<{length // 8}Q", extra, at - length))
        if len(wide) >= len(values):  # some writers give every value, needed or not
            return wide[: len(values)]
        if len(wide) == values.count(FULL_32):
            return [wide.pop(0) if value == FULL_32 else value for value in values]
    raise damaged_zip(f"the zip64 sizes of {name} are missing")


def _check_record(record: ZipEntry, flags: int, method: int) -> None:
    if flags & fmt.FLAG_ENCRYPTED:
        raise ZipError(
            f"has an encrypted entry, {record.name}, which a phone cannot read. "
            "Zip it again with no password"
        )
    if method not in (fmt.STORED, fmt.DEFLATED):
        raise ZipError(
            f"has an entry compressed with {fmt.method_name(method)}, {record.name}, and a phone "
            "reads only stored and deflated ones. Zip it again with Deflate"
        )
    if record.is_stored:
        possible = record.size == record.compressed_size
    else:
        possible = record.size <= record.compressed_size * MAX_DEFLATE_RATIO
    if not possible:
        raise damaged_zip(
            f"{record.name} claims that {record.compressed_size} bytes expand to {record.size}",
            "Inconsistent information",
        )


def _read_locals(source: ReadableAt, records: list[ZipEntry], limit: int) -> list[ZipEntry]:
    """Returns entries in the order of the file, so that a server is asked for many at once."""
    # A descriptor lies just before each start.
    starts = [record.header_offset for record in records] + [limit]
    sizes = [fmt.LOCAL.size + len(to_bytes(record.name)) for record in records] + [0]
    source = batched(
        source,
        (
            (max(start - _DESCRIPTOR_SIZE, 0), start + size + _DESCRIPTOR_SIZE)
            for start, size in zip(starts, sizes, strict=True)
        ),
    )
    order = sorted(range(len(records)), key=starts.__getitem__)
    entries = {index: _read_local(source, records[index], limit) for index in order}
    return [entries[index] for index in range(len(records))]


def _read_local(source: ReadableAt, record: ZipEntry, limit: int) -> ZipEntry:
    """Checks the local header against the directory. The entry's data must end by `limit`."""
    name, raw_name, offset = record.name, to_bytes(record.name), record.header_offset
    extra_at = offset + fmt.LOCAL.size + len(raw_name)
    header = b""
    if extra_at <= limit:
        header = read_exactly(source, offset, extra_at - offset)
    if not header.startswith(LOCAL_MARKER):
        raise damaged_zip(f"{name} has no local header at offset {offset}", "Invalid offset")
    fields = fmt.LOCAL.unpack_from(header)
    flags, method, _, _, crc, compressed, size, name_length, extra_length = fields[2:]
    if name_length != len(raw_name) or not header.endswith(raw_name):
        raise _disagreement(name, "name")
    if method != (fmt.STORED if record.is_stored else fmt.DEFLATED) or flags & fmt.FLAG_ENCRYPTED:
        raise _disagreement(name, "compression method")
    data_at = extra_at + extra_length
    if data_at + record.compressed_size > limit:
        raise damaged_zip(f"the data of {name} runs into the zip directory", "Invalid offset")
    if flags & fmt.FLAG_DESCRIPTOR:
        agree = _descriptor_agrees(source, record, data_at + record.compressed_size)
    else:
        if FULL_32 in (size, compressed):
            extra = read_exactly(source, extra_at, extra_length)
            size, compressed = _widen(name, extra, size, compressed)
        agree = (crc, compressed, size) == (record.crc, record.compressed_size, record.size)
    if not agree:
        raise _disagreement(name, "size or CRC")
    return record._replace(data_offset=data_at)


def _descriptor_agrees(source: ReadableAt, record: ZipEntry, offset: int) -> bool:
    """A data descriptor has an optional marker, and sizes of either 32 or 64 bits."""
    found = source.read(offset, _DESCRIPTOR_SIZE)
    values = record.crc, record.compressed_size, record.size
    forms = ["<IQQ", "<III"] if max(values) <= FULL_32 else ["<IQQ"]
    expected = tuple(struct.pack(form, *values) for form in forms)
    return found.removeprefix(fmt.DESCRIPTOR_MARKER).startswith(expected)


def _disagreement(name: str, what: str) -> ZipError:
    return damaged_zip(
        f"the local and central headers of {name} disagree on its {what}",
        "Inconsistent information",
    )


def _index(entries: list[ZipEntry], name: str) -> dict[str, ZipEntry]:
    by_name: dict[str, ZipEntry] = {}
    for entry in entries:
        if by_name.setdefault(entry.name, entry) is not entry:
            raise DuplicateEntryError(
                f"{name} has a duplicate entry, {entry.name}, so it reads two ways and is never "
                "opened here. Recoveries built from Android 8 on refuse it too (Duplicate entries "
                "in archive); older ones, TWRP among them, only warn. Zip it again with one copy"
            )
    for first, second in pairwise(sorted(entries, key=lambda entry: entry.header_offset)):
        if first.data_offset + first.compressed_size > second.header_offset:
            raise damaged_zip(
                f"the entries {first.name} and {second.name} overlap", "Invalid offset"
            )
    return by_name
