"""The end of a zip: its end-of-central-directory record (EOCD), and the directory that names.

A phone takes the last marker in the file as the record, and wants the record's comment to end
the file. That comment is where the whole-file signature lives.
"""

from struct import Struct
from typing import NamedTuple

from keys.file_kinds import HEAD_SIZE, describe_file
from keys.source import ReadableAt

MAX_COMMENT = 0xFFFF
MAX_DIRECTORY_SIZE = 128 << 20

# A field that holds its largest value has its real one in a zip64 record.
FULL_16, FULL_32 = 0xFFFF, 0xFFFFFFFF

LOCAL_MARKER = b"PK\x03\x04"
CENTRAL_MARKER = b"PK\x01\x02"
END_MARKER = b"PK\x05\x06"
END64_MARKER = b"PK\x06\x06"
LOCATOR_MARKER = b"PK\x06\x07"

# marker, disk, directory's disk, entries on this disk and in all, its size and offset, comment
END = Struct("<4s4H2IH")
# marker, size of the rest, two versions, then as END
END64 = Struct("<4sQ2H2I4Q")
# marker, disk, offset of END64, disks
LOCATOR = Struct("<4sIQI")


class ZipError(Exception):
    """Whoever knows the file's name catches this: the message completes "the file ..."."""


class CutOffError(ZipError):
    def __init__(self, detail: str) -> None:
        super().__init__(f"is truncated: {detail}. Download or copy it again")


class AppendedBytesError(ZipError):
    def __init__(self, count: int) -> None:
        super().__init__(
            f"has {count} extraneous bytes after the end of the zip. Download or copy it again"
        )


def invalid_zip(problem: str, android: str = "Invalid file") -> ZipError:
    return ZipError(f"is an invalid zip ({android}): {problem}")


def damaged_zip(problem: str, android: str = "Invalid file") -> ZipError:
    return invalid_zip(f"{problem}. Download it again, or zip it again", android)


class ZipEnd(NamedTuple):
    offset: int
    record: bytes
    comment: bytes


class Directory(NamedTuple):
    entry_count: int
    size: int
    offset: int


def read_tail(source: ReadableAt) -> bytes:
    """Reads enough to hold the end record and the longest comment."""
    length = min(source.size, END.size + MAX_COMMENT)
    return source.read(source.size - length, length)


def find_zip_end(source: ReadableAt) -> ZipEnd:
    tail = read_tail(source)
    at = tail.rfind(END_MARKER, 0, max(0, len(tail) - END.size + len(END_MARKER)))
    if at < 0:
        raise _no_end(source)
    end = ZipEnd(source.size - len(tail) + at, tail[at : at + END.size], tail[at + END.size :])
    *_, size, offset, comment_size = END.unpack(end.record)
    excess = len(end.comment) - comment_size
    if not excess:
        return end
    if offset + size != end.offset and not _locator_before(source, end):
        raise _no_end(source)  # the record belongs to a zip inside this file
    if excess < 0:
        raise CutOffError(f"the last {-excess} bytes of its zip comment are missing")
    raise AppendedBytesError(excess)


def _no_end(source: ReadableAt) -> ZipError:
    head = source.read(0, HEAD_SIZE)
    if head and LOCAL_MARKER.startswith(head[: len(LOCAL_MARKER)]):
        return CutOffError(f"it ends after {source.size} bytes, with no zip directory")
    return ZipError(f"is not a zip: it is {describe_file(head)}")


def _locator_before(source: ReadableAt, end: ZipEnd) -> bytes | None:
    if end.offset < LOCATOR.size:
        return None
    locator = source.read(end.offset - LOCATOR.size, LOCATOR.size)
    return locator if locator.startswith(LOCATOR_MARKER) else None


def locate_directory(source: ReadableAt, end: ZipEnd) -> Directory:
    _, disk, _, _, count, size, offset, _ = END.unpack(end.record)
    limit = end.offset
    has_full_field = count == FULL_16 or FULL_32 in (size, offset)
    if has_full_field and (locator := _locator_before(source, end)):
        limit = LOCATOR.unpack(locator)[2]
        fits = limit + END64.size + LOCATOR.size <= end.offset
        record = source.read(limit, END64.size) if fits else b""
        if not record.startswith(END64_MARKER):
            raise damaged_zip(f"there is no zip64 end record at offset {limit}", "Invalid offset")
        *_, disk, _, _, count, size, offset = END64.unpack(record)
    if disk:
        raise invalid_zip("it is one part of a split zip. Join the parts with `zip -s 0`")
    if offset + size > limit:
        raise damaged_zip(
            f"bytes are missing: its directory should end at offset {offset + size}, "
            f"which is past the end record at {limit}",
            "Invalid offset",
        )
    if size > MAX_DIRECTORY_SIZE:
        raise ZipError(f"has a directory of {size} bytes, and the limit is {MAX_DIRECTORY_SIZE}")
    return Directory(count, size, offset)
