"""A file, folder or symlink in the tree of a volume."""

import os
from dataclasses import dataclass, field

from updater.device.files import FileInfo, FileType

NOT_NAMES = frozenset({"", ".", ".."})


@dataclass(slots=True, eq=False)
class Node:
    number: int
    type: FileType
    mode: int
    uid: int = 0
    gid: int = 0
    link: str | None = None
    capabilities: int = 0
    label: str | None = None
    size: int = 0
    children: dict[str, "Node"] = field(default_factory=dict)  # read it through the volume

    def info(self) -> FileInfo:
        size = len(os.fsencode(self.link)) if self.link else self.size
        owner = self.uid, self.gid
        return FileInfo(
            self.type, size, *owner, self.mode, self.link, self.capabilities, self.label
        )
