"""A zip's end-of-central-directory record (EOCD), whose comment holds the whole-file signature.

A phone takes the last marker in the file as the record, and wants its comment to end the file.
"""

from dataclasses import dataclass

from keys.file_kinds import HEAD_SIZE, describe_file
from keys.source import ReadableAt

END_MARKER = b"PK\x05\x06"
LOCAL_MARKER = b"PK\x03\x04"
END_SIZE = 22
MAX_COMMENT = 0xFFFF


class ZipEndError(Exception):
    """The file does not end as a zip does. The message completes "the file ..."."""

    def __init__(self, problem: str, *, cut_off: bool = False) -> None:
        super().__init__(problem)
        self.cut_off = cut_off


@dataclass(frozen=True)
class ZipEnd:
    offset: int
    record: bytes
    comment: bytes


def find_zip_end(source: ReadableAt) -> ZipEnd:
    start = max(0, source.size - END_SIZE - MAX_COMMENT)
    tail = source.read(start, source.size - start)
    at = tail.rfind(END_MARKER, 0, max(0, len(tail) - END_SIZE + len(END_MARKER)))
    if at < 0:
        head = source.read(0, HEAD_SIZE)
        if head and LOCAL_MARKER.startswith(head[:4]):
            raise _cut_off(f"it ends after {source.size} bytes, with no zip directory")
        raise ZipEndError(f"is not a zip: it is {describe_file(head)}")
    record, comment = tail[at : at + END_SIZE], tail[at + END_SIZE :]
    excess = len(comment) - int.from_bytes(record[-2:], "little")
    if excess < 0:
        raise _cut_off(f"the last {-excess} bytes of its zip comment are missing")
    if excess > 0:
        raise _stray_bytes(source, excess)
    return ZipEnd(start + at, record, comment)


def _cut_off(detail: str) -> ZipEndError:
    return ZipEndError(f"is truncated: {detail}. Download or copy it again", cut_off=True)


def _stray_bytes(source: ReadableAt, count: int) -> ZipEndError:
    head = source.read(0, HEAD_SIZE)
    if not head.startswith(b"PK"):
        return ZipEndError(f"is not a zip: it is {describe_file(head)}")
    return ZipEndError(
        f"has {count} extraneous bytes after the end of the zip: something was appended, "
        "or it is truncated inside an entry that is itself a zip. Download or copy it again"
    )
