"""Which file system a partition holds, going by magic numbers."""

from updater.base.source import ReadableAt, Window
from updater.package.kind import FileKind, kind_of

SPARSE = "sparse"

_NAMES = {
    FileKind[name.upper()]: name for name in (SPARSE, "erofs", "f2fs", "squashfs", "ext4", "vfat")
}


def detect_file_system(partition: ReadableAt) -> str | None:
    """Returns ext4 (also for ext2 and ext3), erofs, f2fs, squashfs, vfat, sparse or None."""
    return _NAMES.get(kind_of(Window(partition, 0, partition.size), among=_NAMES))
