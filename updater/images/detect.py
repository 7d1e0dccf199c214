"""Which file system a partition holds, going by magic numbers."""

from updater.base.source import ReadableAt
from updater.images.sparse_image import is_sparse_image

SPARSE = "sparse"

_HEAD_SIZE = 2048
# The strongest magic numbers come first: a format may leave an older one's in place.
_SIGNATURES = (
    ("erofs", 1024, b"\xe2\xe1\xf5\xe0"),
    ("f2fs", 1024, b"\x10\x20\xf5\xf2"),
    ("squashfs", 0, b"hsqs"),
    ("ext4", 1080, b"\x53\xef"),
    ("vfat", 54, b"FAT1"),
    ("vfat", 82, b"FAT32"),
)


def detect_file_system(partition: ReadableAt) -> str | None:
    """One of ext4 (also for ext2 and ext3), erofs, f2fs, squashfs, vfat and sparse."""
    head = partition.read(0, min(_HEAD_SIZE, partition.size))
    if is_sparse_image(head):
        return SPARSE
    return next((name for name, at, magic in _SIGNATURES if head.startswith(magic, at)), None)
