"""What every reader of a file system image gives, and the checks that they share.

An image comes from a package, so nothing in it is trusted: each read is bounded, each walk ends,
and a name can hold no slash. Failures are OSError, as from the kernel.
"""

import errno
import stat
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from edify.text import printable, to_text
from updater.base.sizes import MIB, TIB
from updater.base.source import ReadableAt

MAX_FILE_SIZE = TIB
MAX_DIRECTORY_SIZE = 64 * MIB
MAX_LINK_SIZE = 4095
MAX_NAME_SIZE = 255

Piece = tuple[int, bytes]  # an offset into a file, and what is there

_XATTR_PREFIXES = {
    1: b"user.",
    2: b"system.posix_acl_access",
    3: b"system.posix_acl_default",
    4: b"trusted.",
    6: b"security.",
    7: b"system.",
}


@dataclass(frozen=True, slots=True)
class Inode:
    number: int
    mode: int  # with the type's bits
    uid: int
    gid: int
    size: int
    links: int
    allocated: int = 0  # bytes that deleting it would free, where that can be done


class Extent(NamedTuple):
    """Says where a part of a file lies, in bytes of the image."""

    offset: int
    size: int
    expanded_size: int = 0  # if it is one block of LZ4


class ImageReader(ABC):
    root: int
    capacity: int

    def __init__(self, source: ReadableAt, kind: str) -> None:
        self.source = source
        self.kind = kind

    @abstractmethod
    def inode(self, number: int) -> Inode: ...

    @abstractmethod
    def xattrs(self, inode: Inode) -> dict[bytes, bytes]: ...

    @abstractmethod
    def _pieces(self, inode: Inode) -> Iterator[Piece]:
        """Yields a file's pieces in order, without the holes. They may run past the file's size."""

    @abstractmethod
    def _entries(self, folder: Inode) -> Iterator[tuple[bytes, int]]: ...

    def content(self, inode: Inode) -> Iterator[Piece]:
        """Yields a file's pieces in order, without the holes."""
        self.require(inode.size <= MAX_FILE_SIZE, f"inode {inode.number} has {inode.size} bytes")
        for offset, data in self._pieces(inode) if inode.size else ():
            if offset >= inode.size:
                return
            yield offset, data[: inode.size - offset]

    def entries(self, folder: Inode) -> dict[str, int]:
        """Returns inode numbers by name, without `.` and `..`."""
        self.require(folder.size <= MAX_DIRECTORY_SIZE, f"folder {folder.number} is too large")
        found = {}
        for name, number in self._entries(folder):
            if name in (b".", b".."):
                continue
            legal = 0 < len(name) <= MAX_NAME_SIZE and b"/" not in name and b"\0" not in name
            if not legal or to_text(name) in found:
                shown = printable(name[:MAX_NAME_SIZE])
                raise self.damage(f'folder {folder.number} has the bad or repeated name "{shown}"')
            found[to_text(name)] = number
        return found

    def link(self, inode: Inode) -> str | None:
        if not stat.S_ISLNK(inode.mode):
            return None
        self.require(inode.size <= MAX_LINK_SIZE, f"symlink {inode.number} is too long")
        target = b"".join(data for _, data in self.content(inode)).partition(b"\0")[0]
        self.require(target, f"symlink {inode.number} is empty")
        return to_text(target)

    def close(self) -> None:  # noqa: B027
        """Removes what reading has made on the host. The source stays open."""

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or offset + length > self.source.size:
            raise self.damage(f"it refers to byte {offset + length} of {self.source.size}")
        return self.source.read(offset, length)

    def run(self, position: int, offset: int, length: int) -> Iterator[Piece]:
        """Yields the pieces of a file from `position` on, which lie at `offset` of the image."""
        for done in range(0, length, MIB):
            yield position + done, self.read(offset + done, min(MIB, length - done))

    def unpack(self, layout: str, data: bytes, offset: int = 0) -> tuple[Any, ...]:
        try:
            return struct.unpack_from(layout, data, offset)
        except struct.error:
            raise self.damage("a structure runs past its end") from None

    def require(self, condition: object, problem: str) -> None:
        if not condition:
            raise self.damage(problem)

    def require_fit(self, size: int) -> None:
        if size > self.source.size:
            raise OSError(
                errno.EINVAL,
                f"the {self.kind} file system has {size} bytes and its partition only "
                f"{self.source.size}; the image was cut off, or is for a larger partition",
            )

    def damage(self, problem: str) -> OSError:
        return OSError(errno.EIO, f"the {self.kind} file system is damaged: {problem}")

    def unsupported(self, what: str) -> OSError:
        return OSError(errno.ENOTSUP, f"cannot read an {self.kind} file system with {what}")


def xattr_name(index: int, suffix: bytes) -> bytes:
    """ext4, erofs and f2fs store a name's prefix as the same number."""
    return _XATTR_PREFIXES.get(index, b"") + suffix
