"""Mounting and tuning a partition that holds a real file system image, with no root."""

import errno
from collections.abc import Sequence
from contextlib import closing

from edify.text import printable
from updater.base.block_device import BlockDevice
from updater.device.files import is_io_error
from updater.device.virtual.ext4_volume import Ext4Volume
from updater.device.virtual.image_changes import Facts, ImageChanges, ImageFile
from updater.device.virtual.image_tree import ImageTree
from updater.device.virtual.store import WRITING_SUPERBLOCK, Store
from updater.device.virtual.volume import Volume
from updater.images.detect import SPARSE, detect_file_system
from updater.images.erofs import ErofsReader
from updater.images.ext4.tune import changes_only_superblocks, tuned
from updater.images.f2fs import F2fsReader

_MOUNTABLE = "ext4", "erofs", "f2fs"
_ALIASES = {"ext2": "ext4", "ext3": "ext4"}


def open_image_volume(
    partition: BlockDevice,
    fs_type: str,
    spool: Store,
    folder: str,
    store: Store,
    file: ImageFile | None = None,
) -> Volume:
    """Files are read out into `folder` of the spool. The caller closes the partition."""
    kind = _require_file_system(partition, fs_type)
    try:
        if kind == "ext4":
            return Ext4Volume(partition, spool, folder, store, file)
        if kind == "f2fs":
            return ImageTree(F2fsReader(partition), spool, folder)
        return ImageTree(ErofsReader(partition, spool.path(folder)), spool, folder)
    except OSError as error:
        if is_io_error(error):
            raise
        raise _refusal(partition, f"cannot be mounted: {error.strerror}") from error


def tune_image(partition: BlockDevice, options: Sequence[str], store: Store) -> None:
    """Runs tune2fs with these options, which leave out the device."""
    _require_file_system(partition, "ext4")
    with (
        closing(ImageChanges.begin(store, partition.name, Facts())) as changes,
        changes.naming_a_full_host(),
        tuned(partition, options, store.path(changes.folder)) as image,
    ):
        step = WRITING_SUPERBLOCK if changes_only_superblocks(image, partition) else "tune2fs"
        with store.indivisible(f"{step} on {partition.name}"):
            changes.write_back(image, partition, Facts())


def _require_file_system(partition: BlockDevice, fs_type: str) -> str:
    kind = detect_file_system(partition)
    if kind is None:
        raise _refusal(partition, "holds no file system; format it, or write an image to it")
    if kind == SPARSE:
        raise _refusal(
            partition,
            "holds an Android sparse image, which a phone cannot mount either; "
            "expand it with simg2img before packing it",
        )
    if kind not in _MOUNTABLE:
        raise _refusal(partition, f"holds {kind}; a virtual device mounts {', '.join(_MOUNTABLE)}")
    if _ALIASES.get(fs_type, fs_type) not in (kind, "auto"):
        raise _refusal(partition, f"holds {kind}, not {printable(fs_type)}")
    return kind


def _refusal(partition: BlockDevice, problem: str) -> OSError:
    return OSError(errno.EINVAL, f"Invalid argument: partition {partition.name} {problem}")
