"""Tells whether a file system needs the parts of its image that no piece holds."""

import stat

from otatools.contents.unpacking.views import Span
from updater.base.source import ReadableAt
from updater.images.ext4.reader import Ext4Reader
from updater.images.f2fs import F2fsReader
from updater.package.kind import FileKind

_LONGEST_PATH = 200


class _GapError(Exception):
    """Something was read that no piece holds."""


class _WithGaps:
    def __init__(self, image: ReadableAt, gaps: list[Span]) -> None:
        self.size = image.size
        self._image = image
        self._gaps = gaps

    def read(self, offset: int, length: int) -> bytes:
        if any(start < offset + length and offset < end for start, end in self._gaps):
            raise _GapError
        return self._image.read(offset, length)


def first_lost_file(image: ReadableAt, kind: FileKind, gaps: list[Span]) -> str | None:
    """Names a file or folder of an ext4 or F2FS image that lies in one of the gaps."""
    path = "/"
    try:
        reader = (Ext4Reader if kind is FileKind.EXT4 else F2fsReader)(_WithGaps(image, gaps))
        pending, seen = [(path, reader.root)], {reader.root}
        while pending:
            path, number = pending.pop()
            inode = reader.inode(number)
            if stat.S_ISDIR(inode.mode):
                for name, child in reader.entries(inode).items():
                    if child not in seen:
                        seen.add(child)
                        pending.append((f"{path.rstrip('/')}/{name}"[-_LONGEST_PATH:], child))
            elif stat.S_ISREG(inode.mode):
                for _ in reader.content(inode):
                    pass
    except _GapError:
        return path
    except OSError:  # a feature or a fault that says nothing of the pieces
        pass
    return None
