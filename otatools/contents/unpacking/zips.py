"""The members of a zip. One that only holds files need not be one that a phone could read."""

import stat
import zipfile
from dataclasses import replace
from typing import NamedTuple

from keys.zip_end import LOCAL_MARKER, ZipError, find_zip_end, locate_directory
from otatools.contents.unpacking.compression import DEFLATE
from otatools.contents.unpacking.members import Member
from otatools.contents.unpacking.seekable import SeekableFile
from otatools.contents.unpacking.streams import Reading, StoredEntry, Unpacked
from updater.base.source import ReadableAt, Window, read_exactly
from updater.errors import PackageError
from updater.package import zip_format
from updater.package.zip_directory import MAX_ENTRIES, read_entries

_COMPRESSIONS = {zip_format.DEFLATED: DEFLATE, 12: "bzip2", 14: "zip lzma", 93: "zstd", 95: "xz"}


class _Entry(NamedTuple):
    name: str
    method: int
    data_offset: int
    packed_size: int
    size: int
    crc: int
    is_symlink: bool
    is_encrypted: bool = False


def zip_members(reading: Reading, archive: Member) -> list[Member]:
    try:
        entries = [
            _Entry(
                one.name,
                zip_format.STORED if one.is_stored or not one.size else zip_format.DEFLATED,
                *(one.data_offset, one.compressed_size, one.size, one.crc, one.is_symlink),
            )
            for one in read_entries(archive.source, archive.label).values()
        ]
    except PackageError:
        if not (entries := _entries_unfit_for_phones(archive.source)):
            raise
    return [_member(reading, archive, one) for one in entries if not one.name.endswith(("/", "\\"))]


def _member(reading: Reading, archive: Member, entry: _Entry) -> Member:
    packed = Window(archive.source, entry.data_offset, entry.packed_size)
    member = archive.child(entry.name, packed)
    if obstacle := _obstacle(entry):
        return replace(member, obstacle=obstacle)
    source: StoredEntry | Unpacked
    if entry.method == zip_format.STORED:
        source = StoredEntry(archive.source, entry.data_offset, entry.size, member.label, entry.crc)
    else:
        compression, declared = _COMPRESSIONS[entry.method], (entry.size, entry.crc)
        source = Unpacked(reading, packed, compression, member.label, member.depth, declared)
    return replace(member, source=source, checksums=(source,))  # which makes outer ones needless


def _obstacle(entry: _Entry) -> str:
    if entry.is_encrypted:
        return "it is encrypted with a password. Unzip it first"
    if entry.is_symlink:
        return "it is a symbolic link"
    if entry.method not in (zip_format.STORED, *_COMPRESSIONS):
        method = zip_format.method_name(entry.method)
        return f"it is compressed with {method}. Unzip it first, and give the folder"
    return ""


def _entries_unfit_for_phones(source: ReadableAt) -> list[_Entry]:
    """Lists a zip that has passwords, other methods, or names in a Windows code page.

    Any other zip gives nothing, and so does one that is damaged or reads two ways.
    """
    try:
        if locate_directory(source, find_zip_end(source)).entry_count > MAX_ENTRIES:
            return []
        with zipfile.ZipFile(SeekableFile(source)) as archive:
            listed = archive.infolist()
        if len({one.filename for one in listed}) < len(listed) or not any(map(_is_unfit, listed)):
            return []
        return [_located(source, one) for one in listed]
    except (ZipError, PackageError, zipfile.BadZipFile, ValueError, NotImplementedError):
        return []


def _is_unfit(info: zipfile.ZipInfo) -> bool:
    return (
        bool(info.flag_bits & zip_format.FLAG_ENCRYPTED)
        or info.compress_type not in (zip_format.STORED, zip_format.DEFLATED)
        or not (info.filename.isascii() or info.flag_bits & zip_format.FLAG_UTF8)
    )


def _located(source: ReadableAt, info: zipfile.ZipInfo) -> _Entry:
    offset = max(info.header_offset, 0)
    marker, *_, name_length, extra_length = zip_format.LOCAL.unpack(
        read_exactly(source, offset, zip_format.LOCAL.size)
    )
    if marker != LOCAL_MARKER:
        raise zipfile.BadZipFile
    return _Entry(
        info.filename,
        info.compress_type,
        offset + zip_format.LOCAL.size + name_length + extra_length,
        *(info.compress_size, info.file_size, info.CRC),
        stat.S_ISLNK(info.external_attr >> 16),
        bool(info.flag_bits & zip_format.FLAG_ENCRYPTED),
    )
