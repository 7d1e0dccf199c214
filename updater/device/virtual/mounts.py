"""Turning the partitions of a virtual device into volumes, and attaching those to its files."""

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from updater.base.block_device import BlockDevice, ExtentDevice
from updater.base.host_io import read_chunks
from updater.device.file_image import FileImage
from updater.device.files import FileType, is_below, os_error
from updater.device.virtual import marker
from updater.device.virtual.journal_volume import JournalVolume
from updater.device.virtual.namespace import Mount, Namespace
from updater.device.virtual.store import Store
from updater.device.virtual.volume import Volume
from updater.errors import NoPartitionError

if TYPE_CHECKING:
    from updater.device.virtual.image_changes import ImageChanges, ImageFile

SPOOL_FOLDER = "run/spool"
_HOLDER = "/mnt/image-holder"
_OVERWRITTEN = errno.EINVAL, errno.EROFS  # a partition holds another file system by now, or none


@dataclass
class _Opened:
    partition: BlockDevice
    volume: Volume
    is_file: bool = False  # it lies in another volume


class MountTable:
    """A partition that is mounted in two places has one volume."""

    def __init__(
        self,
        files: Namespace,
        store: Store,
        scratch: Store,
        open_partition: Callable[[str], BlockDevice],
    ) -> None:
        self._files = files
        self._store = store
        self._scratch = scratch
        self._open_partition = open_partition
        self._opened: dict[str, _Opened] = {}

    def partition_mounts(self) -> dict[str, Mount]:
        mounts = self._files.mounts
        return {point: mount for point, mount in mounts.items() if mount.source in self._opened}

    def mount(self, name: str, mount_point: str, fs_type: str, read_only: bool) -> None:
        self._files.make_directories(mount_point)
        mount_point = self._files.resolve(mount_point)
        if mount_point in self._files.mounts:
            raise os_error(errno.EBUSY, mount_point)
        if name not in self._opened:
            partition = self._open_partition(name)
            try:
                self._opened[name] = _Opened(partition, self._open_volume(partition, fs_type))
            except BaseException:
                partition.close()
                raise
        read_only |= not self._opened[name].partition.writable  # as a snapshot is
        self._files.mounts[mount_point] = Mount(name, self._opened[name].volume, read_only)

    def mount_image(
        self,
        image: BlockDevice,
        mount_point: str,
        fs_type: str,
        read_only: bool,
        source: tuple[str, int] | None = None,
    ) -> None:
        """Mounts what is no partition, such as a loop device, and closes it after the unmount.

        `source` is the path of the file that holds the image, and the image's offset there.
        """
        from updater.device.virtual.image_volume import open_image_volume

        name = image.name
        with contextlib.ExitStack() as unused:
            unused.enter_context(image)
            is_free = self._files.resolve(mount_point) not in self._files.mounts
            if is_free and name not in self._opened:
                file = self._locate(*source, image.size) if source else None
                # Changes are only worth keeping for an image that can be found after a kill.
                store, spool = self._store if file else self._scratch, self._new_spool(name)
                volume = open_image_volume(image, fs_type, self._scratch, spool, store, file)
                self._opened[name] = _Opened(image, volume, is_file=True)
                unused.pop_all()
        self.mount(name, mount_point, fs_type, read_only)

    def unmount(self, mount_point: str) -> None:
        mounts = self._files.mounts
        if mount_point not in mounts:
            raise os_error(errno.EINVAL, mount_point)
        name = mounts[mount_point].source
        covering = [point for point in mounts if is_below(point, mount_point)]
        if name not in self._opened or covering != [mount_point]:
            raise os_error(errno.EBUSY, mount_point)
        try:
            self._sync(self._opened[name])
        finally:
            del mounts[mount_point]
            if all(mount.source != name for mount in mounts.values()):
                self._close(name)

    def unmount_all(self) -> None:
        is_file = {p: self._opened[m.source].is_file for p, m in self.partition_mounts().items()}
        with contextlib.ExitStack() as each:  # every one is tried: image files, then the deepest
            for mount_point in sorted(is_file, key=lambda point: (is_file[point], len(point))):
                each.callback(self.unmount, mount_point)

    def drop(self, name: str) -> dict[str, Mount]:
        """Takes a partition's mounts away with no barrier, as its contents are about to go."""
        dropped = {p: mount for p, mount in self.partition_mounts().items() if mount.source == name}
        for mount_point in dropped:
            del self._files.mounts[mount_point]
        if dropped:
            self._close(name)
        return dropped

    def sync(self) -> None:
        for opened in reversed(self._opened.values()):  # an image file before its volume
            self._sync(opened)

    def finish_interrupted_work(self) -> None:
        """Does for images what replaying its journal does for a real file system."""
        if not any(Path(self._store.path(marker.CHANGES_FOLDER)).glob("*@*")):
            return
        from updater.device.virtual.ext4_volume import Ext4Volume
        from updater.device.virtual.image_changes import ImageChanges

        # A partition comes before the image files in it.
        left = sorted(ImageChanges.left_behind(self._store), key=lambda one: bool(one.facts.file))
        for changes in (one for one in left if one.partition_name not in self._opened):
            with contextlib.ExitStack() as stack:
                if (image := self._reopen(changes, stack)) is None:
                    shutil.rmtree(self._store.path(changes.folder))
                    continue
                changes.undo(image)
                stack.callback(self._remove_spool, image.name)
                # The image may be another by now, or have no room. Either way it is whole.
                with contextlib.suppress(OSError):
                    spool, file = self._new_spool(image.name), changes.facts.file
                    Ext4Volume(image, self._scratch, spool, self._store, file).take_up(changes)
                changes.close()

    def collect_garbage(
        self, partitions: Iterable[str], open_base: Callable[[str], BlockDevice]
    ) -> None:
        """Deletes the files of volumes whose marker has been overwritten."""
        folder = Path(self._store.path(marker.VOLUMES_FOLDER))
        unused = {path.name for path in folder.glob("*@*")}
        for name in partitions if unused else ():
            with open_base(name) as partition:
                unused.discard(marker.read_marker(partition) or "")
        for volume_id in unused:
            shutil.rmtree(folder / volume_id)

    def _locate(self, path: str, offset: int, size: int) -> "ImageFile | None":
        """Returns None for a file on the ramdisk, in another image file or behind a bind mount."""
        from updater.device.virtual.image_changes import ImageFile

        if self._files.type_of(path, follow=True) is not FileType.FILE:
            return None
        place, _ = self._files.existing(path, follow=True)
        mount, holder = place.mount, self._opened.get(place.mount.source)
        if not holder:
            is_lasting = mount.volume.store is self._store
            return ImageFile("", place.path, offset, size) if is_lasting else None
        if holder.is_file or mount.subfolder:
            return None
        point = next(point for point, each in self._files.mounts.items() if each is mount)
        return ImageFile(mount.source, place.path.removeprefix(point), offset, size)

    def _reopen(self, changes: "ImageChanges", stack: contextlib.ExitStack) -> BlockDevice | None:
        """Returns None if the partition has left super since, or the file has gone."""
        name, file = changes.partition_name, changes.facts.file
        try:
            if not file:
                return stack.enter_context(self._open_partition(name))
            path = file.path
            if file.partition:
                self.mount(file.partition, _HOLDER, "auto", read_only=False)
                stack.callback(self.unmount, _HOLDER)
                path = _HOLDER + path
            if self._files.type_of(path) is FileType.FILE:
                whole = FileImage(self._files, path, True, file.offset + file.size)
                return stack.enter_context(ExtentDevice(name, whole, [(file.offset, file.size)]))
        except (NoPartitionError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _OVERWRITTEN:
                raise
        return None

    def _sync(self, opened: _Opened) -> None:
        # The changes in such an image pass no observer one by one, so they cannot be cut.
        is_unseen = opened.is_file and opened.volume.store is not self._store
        with self._store.indivisible("writing back a loop device" if is_unseen else ""):
            opened.volume.sync()

    def _close(self, name: str) -> None:
        opened = self._opened.pop(name)
        with opened.partition:
            opened.volume.close()
        self._remove_spool(name)

    def _new_spool(self, name: str) -> str:
        self._remove_spool(name)
        os.makedirs(self._scratch.path(f"{SPOOL_FOLDER}/{name}"))
        return f"{SPOOL_FOLDER}/{name}"

    def _remove_spool(self, name: str) -> None:
        shutil.rmtree(self._scratch.path(f"{SPOOL_FOLDER}/{name}"), ignore_errors=True)

    def _open_volume(self, partition: BlockDevice, fs_type: str) -> Volume:
        if volume_id := marker.read_marker(partition):
            if marker.partition_of(volume_id) != partition.name and partition.writable:
                volume_id = self._copy_volume(volume_id, partition)
            return JournalVolume(self._store, _folder_of(volume_id), partition.size)
        if marker.is_blank(partition):
            new_id = marker.new_volume_id(partition.name)
            return JournalVolume(
                self._store,
                _folder_of(new_id),
                partition.size,
                on_first_change=lambda: marker.write_marker(partition, new_id),
            )
        from updater.device.virtual.image_volume import open_image_volume

        spool = self._new_spool(partition.name)
        return open_image_volume(partition, fs_type, self._scratch, spool, self._store)

    def _copy_volume(self, volume_id: str, partition: BlockDevice) -> str:
        """The partition is a raw copy of another, so it must stop sharing that one's files."""
        source = self._store.path(_folder_of(volume_id))
        copy_id = marker.new_volume_id(partition.name)
        os.makedirs(self._store.path(_folder_of(copy_id)))
        for name in os.listdir(source) if os.path.isdir(source) else ():
            copy = self._store.create(f"{_folder_of(copy_id)}/{name}")
            with contextlib.closing(copy), open(os.path.join(source, name), "rb") as original:
                for chunk in read_chunks(original):
                    copy.write(original.tell() - len(chunk), chunk)
        self._store.sync_below(f"{_folder_of(copy_id)}/")
        marker.write_marker(partition, copy_id)
        return copy_id


def _folder_of(volume_id: str) -> str:
    return f"{marker.VOLUMES_FOLDER}/{volume_id}"
