"""The members of a tar, and the MD5 that Samsung adds to its end."""

import hashlib
import posixpath
import re
import tarfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from otatools.contents.unpacking.members import Member, check_count
from otatools.contents.unpacking.seekable import SeekableFile
from otatools.contents.unpacking.streams import damaged, known_size
from otatools.contents.unpacking.views import JoinedView, Part, PlainView
from updater.base.sizes import KIB, MIB
from updater.base.source import ReadableAt, Window, read_chunks
from updater.package.remote import expect_reads

_TAIL_SIZE = 4 * KIB
_MD5_LINE = re.compile(rb"([0-9a-fA-F]{32}) [ *][^\n\0]*\n?\Z")


def tar_members(archive: Member) -> Iterator[Member]:
    """Reads no further than the member that it has just given."""
    if archive.name.lower().endswith(".md5"):
        archive = replace(archive, checksums=(_Md5(archive), *archive.checksums))
    files: dict[str, ReadableAt] = {}
    for info in _headers(archive):
        if info.isreg():
            member = archive.child(info.name, _data(archive, info))
            files[member.name] = member.source
            yield member
        elif info.islnk() or info.issym():
            folder = posixpath.dirname(info.name) if info.issym() else ""
            target = files.get(posixpath.normpath(posixpath.join(folder, info.linkname)))
            member = archive.child(info.name, target or Window(archive.source, 0, 0))
            yield member if target else replace(member, obstacle=f"it links to {info.linkname}")


def _headers(archive: Member) -> Iterator[tarfile.TarInfo]:
    try:
        file = SeekableFile(archive.source, longest_read=MIB)
        with tarfile.open(fileobj=file, mode="r:") as tar:
            for number in count(1):
                if not (info := tar.next()):
                    break
                check_count(number, archive.label)
                if info.size < 0 or tar.offset < info.offset_data:
                    raise ValueError(f"{info.name} has a negative size")
                yield info
            # tarfile takes a damaged or missing header for the end.
            if archive.source.read(tar.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise ValueError(f"it has neither a header nor its end at byte {tar.offset}")
    except (tarfile.TarError, ValueError, IndexError, OverflowError) as error:
        raise damaged(archive.label, f"it is not a whole tar archive ({error})") from None


def _data(archive: Member, info: tarfile.TarInfo) -> ReadableAt:
    if not info.issparse():
        return Window(archive.source, info.offset_data, info.size)
    whole, parts, stored_at = PlainView(archive.source, archive.label), [], info.offset_data
    spans: list[tuple[int, int]] = info.sparse  # type: ignore[assignment]
    for offset, length in spans:
        if offset < 0 or length < 0:
            raise damaged(archive.label, f"{info.name} has a hole of negative size")
        parts += [Part(offset, length, whole, stored_at)] if length else []
        stored_at += length
    return JoinedView(parts, info.size)


class _Md5:
    """Checks the `md5sum` on a tar's last line.

    Newer files have lines about the build before it.
    """

    def __init__(self, archive: Member) -> None:
        self.label = archive.label
        self._source = archive.source

    def verify(self, most: int | None) -> bool:
        if most is not None and not 0 < (known_size(self._source) or 0) <= most:
            return False
        start = max(self._source.size - _TAIL_SIZE, 0)
        tail = self._source.read(start, _TAIL_SIZE)
        if not (line := _MD5_LINE.search(tail)):
            return True
        tar_end = tail.rfind(b"\0") + 1
        expect_reads(self._source, 0, start + tar_end)
        digest = hashlib.md5(usedforsecurity=False)
        for chunk in read_chunks(self._source, 0, start + tar_end):
            digest.update(chunk)
        of_tar, stated = digest.hexdigest(), line[1].decode().lower()
        digest.update(tail[tar_end : line.start()])
        if stated not in (of_tar, digest.hexdigest()):
            raise damaged(self.label, f"its MD5 is {digest.hexdigest()}, and should be {stated}")
        return True
