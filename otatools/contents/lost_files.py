"""Whether a file system needs the end of its image, about which no piece says anything."""

import stat

from updater.base.source import ReadableAt
from updater.images.ext4.reader import Ext4Reader
from updater.images.f2fs import F2fsReader
from updater.package.kind import FileKind

_LONGEST_PATH = 200


class _PastTheEndError(Exception):
    """Something was read that no piece holds."""


class _Start:
    """Has the size of the whole image, of which only the start can be read."""

    def __init__(self, image: ReadableAt, end: int) -> None:
        self.size = image.size
        self._image = image
        self._end = end

    def read(self, offset: int, length: int) -> bytes:
        if offset + length > self._end:
            raise _PastTheEndError
        return self._image.read(offset, length)


def first_file_past(image: ReadableAt, kind: FileKind, end: int) -> str | None:
    """Names a file or folder of an ext4 or F2FS image that does not lie wholly before `end`."""
    path = "/"
    try:
        reader = (Ext4Reader if kind is FileKind.EXT4 else F2fsReader)(_Start(image, end))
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
    except _PastTheEndError:
        return path
    except OSError:  # a feature or a fault that says nothing of the pieces
        pass
    return None
