"""What a program finds at a path: a file of the device, or something a recovery provides."""

import stat
import zlib
from dataclasses import dataclass
from typing import Self

from edify.text import to_bytes
from updater.device.virtual.node import Node
from updater.device.virtual.volume import Volume


@dataclass(frozen=True, slots=True)
class PathEntry:
    path: str
    format: int  # the S_IFMT bits
    permissions: int = 0o755
    link: str | None = None
    # What is behind it: at most one of these.
    stored: tuple[Volume, Node] | None = None
    partition: str | None = None
    text: str | None = None
    host_file: str | None = None
    loop: int | None = None
    rdev: int = 0  # of a device node
    descriptor: int | None = None  # the caller's, if it was found through that

    @classmethod
    def of_node(cls, path: str, volume: Volume, node: Node) -> Self:
        return cls(path, node.type.mode_bits, link=node.link, stored=(volume, node))

    @classmethod
    def of_link(cls, path: str, target: str) -> Self:
        return cls(path, stat.S_IFLNK, 0o777, target)

    @classmethod
    def of_text(cls, path: str, text: str, permissions: int = 0o644) -> Self:
        return cls(path, stat.S_IFREG, permissions, text=text)

    @property
    def is_folder(self) -> bool:
        return self.format == stat.S_IFDIR

    @property
    def content(self) -> object:
        """Returns what is equal in all entries that lead to the same bytes."""
        return self.stored[1] if self.stored else self.partition or self.path

    @property
    def mode(self) -> int:
        return self.format | (self.stored[1].mode if self.stored else self.permissions)

    @property
    def owner(self) -> tuple[int, int]:
        return (self.stored[1].uid, self.stored[1].gid) if self.stored else (0, 0)

    @property
    def identity(self) -> tuple[int, int]:
        """Returns st_dev and st_ino, by which cp, mv and find tell files and volumes apart."""
        if self.stored:
            volume, node = self.stored
            return zlib.crc32(to_bytes(volume.folder)), node.number + 2
        return 1, zlib.crc32(to_bytes(self.partition or self.path)) + 2
