"""Copying between the host and a device, and listing what a device holds."""

import contextlib
import os
import posixpath
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from updater.base import source as sources
from updater.base.atomic_output import atomic_output
from updater.base.block_device import BlockDevice
from updater.base.host_io import is_zeros, read_chunks, write_at, write_sparsely
from updater.base.sizes import format_size
from updater.base.source import Progress
from updater.device.base import BY_NAME, Device
from updater.device.files import Attributes, FileInfo, FileType, is_below, parent_of
from updater.errors import DeviceError, UpdaterError
from updater.images.sparse_image import RegionKind, SparseImage, is_sparse_image

# A pulled file belongs to whoever pulled it, so it must not be setuid or setgid to them.
_SAFE_MODE_BITS = 0o1777


def push(device: Device, source: Path, target: str, progress: Progress) -> None:
    """Copies a file to a file or a partition, or a folder's contents into a folder."""
    target = device.fstab.locate(target)
    if _names_partition(device, target):
        with (
            sources.FileSource.open(source) as image,
            device.open_partition(target, writable=True) as partition,
        ):
            _flash(image, str(source), partition, progress)
        return
    device.ensure_mounted(target)
    if source.is_dir():
        _push_folder(device, source, target)
    else:
        if target.endswith("/") or device.files.is_directory(target):
            target = posixpath.join(target, source.name)
        device.files.make_directories(parent_of(target))
        _push_file(device, source, target)
    device.sync()


def pull(device: Device, source: str, target: Path, progress: Progress) -> None:
    """Copies a file or a partition to a file, or a folder's contents into a folder."""
    source = device.fstab.locate(source)
    if not _names_partition(device, source):
        _mount_at_and_below(device, source)
        if device.files.is_directory(source):
            _pull_folder(device, device.files.resolve(source), target)
            return
    if target.is_dir():
        target /= posixpath.basename(source)
    if _names_partition(device, source):
        with device.open_partition(source) as partition:
            target.parent.mkdir(parents=True, exist_ok=True)
            _save_partition(partition, target, progress)
        return
    with contents(device, source) as (size, mode, chunks):
        target.parent.mkdir(parents=True, exist_ok=True)
        _save(_reporting(chunks, size, progress), target, mode)


@contextlib.contextmanager
def contents(device: Device, path: str) -> Iterator[tuple[int, int | None, Iterator[bytes]]]:
    """Yields the size, mode and bytes of a file or a partition."""
    path = device.fstab.locate(path)
    if _names_partition(device, path):
        with device.open_partition(path) as partition:
            yield partition.size, None, partition.chunks()
    else:
        device.ensure_mounted(path)
        info = device.files.info(path, follow=True)
        with device.files.open(path) as stream:
            yield info.size, info.mode, read_chunks(stream)


def listing(device: Device, path: str, recursive: bool) -> Iterator[tuple[str, FileInfo]]:
    """Yields what is below a folder, by absolute path; for anything else, itself."""
    files, path = device.files, device.fstab.locate(posixpath.join("/", path))
    wants_all = posixpath.normpath(path) + "/" == BY_NAME
    if wants_all or _names_partition(device, path):
        partitions = device.partitions()
        for name in sorted(partitions) if wants_all else [device.find_partition(path)]:
            yield BY_NAME + name, FileInfo(FileType.OTHER, partitions[name].size, 0, 0, 0o600)
        return
    if recursive:
        _mount_at_and_below(device, path)
    else:
        device.ensure_mounted(path)
    if not files.is_directory(path):
        yield posixpath.normpath(path), files.info(path)
    elif recursive:
        yield from files.walk(files.resolve(path))
    else:
        entries = (posixpath.join(files.resolve(path), name) for name in files.names(path))
        yield from ((entry, files.info(entry)) for entry in entries)


def _names_partition(device: Device, path: str) -> bool:
    """Tells whether the path is meant for a partition, even one that is missing."""
    return posixpath.normpath(path).startswith("/dev/block/") or bool(device.partition_at(path))


def _mount_at_and_below(device: Device, path: str) -> None:
    device.ensure_mounted(path)
    for entry in device.fstab:
        if entry.is_mountable and is_below(entry.mount_point, device.files.resolve(path)):
            with contextlib.suppress(OSError, UpdaterError):  # it holds no file system
                device.ensure_mounted(entry.mount_point)


def _flash(file: sources.ReadableAt, name: str, partition: BlockDevice, progress: Progress) -> None:
    image, runs = file, [(0, file.size)]
    if is_sparse_image(file.read(0, 4)):
        image = SparseImage(file, name)
        runs = [(r.offset, r.length) for r in image.regions() if r.kind is not RegionKind.DONT_CARE]
    partition.check_room(image.size, name)
    for offset, length in runs:
        for chunk in sources.read_chunks(image, offset, length):
            if is_zeros(chunk):
                partition.zero(offset, len(chunk))
            else:
                partition.write(offset, chunk)
            offset += len(chunk)
            progress(offset / image.size)
    partition.sync()


def _push_folder(device: Device, source: Path, target: str) -> None:
    files = device.files
    files.make_directories(target)
    pending = [(source, target)]
    while pending:
        host_folder, folder = pending.pop()
        for entry in sorted(host_folder.iterdir()):
            path, mode = posixpath.join(folder, entry.name), entry.lstat().st_mode
            if stat.S_ISDIR(mode):
                device.ensure_mounted(path)
                files.make_directories(path)
                files.set_attributes(path, Attributes(mode=stat.S_IMODE(mode)))
                pending.append((entry, path))
            elif stat.S_ISLNK(mode):
                if files.exists(path):
                    files.remove(path)
                files.symlink(os.readlink(entry), path)
            elif stat.S_ISREG(mode):
                _push_file(device, entry, path)
            else:
                raise DeviceError(f"{entry} is no file, folder or symlink, so it cannot be pushed")


def _push_file(device: Device, source: Path, target: str) -> None:
    files = device.files
    with source.open("rb") as stream:
        status = os.fstat(stream.fileno())
        if files.type_of(target) is FileType.SYMLINK:
            files.remove(target)
        room = files.free_space(parent_of(target))
        room += files.info(target).size if files.exists(target) else 0
        if status.st_size > room:
            raise DeviceError(
                f"{target}: No space left on device: {source} has {format_size(status.st_size)}, "
                f"and {format_size(room)} are free"
            )
        files.write(target, read_chunks(stream))
    files.set_attributes(target, Attributes(mode=stat.S_IMODE(status.st_mode)))


def _pull_folder(device: Device, source: str, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    folders = []
    for path, info in device.files.walk(source):
        copy = target / posixpath.relpath(path, source)
        # A symlink left by an earlier pull is the device's text, and must not be followed.
        if copy.is_symlink() or (info.link and copy.is_file()):
            copy.unlink()
        if info.type is FileType.DIRECTORY:
            copy.mkdir(exist_ok=True)
            copy.chmod(0o700)
            folders.append((copy, info.mode))
        elif info.link:
            copy.symlink_to(info.link)
        elif info.type is FileType.FILE:
            with device.files.open(path) as stream:
                _save(read_chunks(stream), copy, info.mode)
    for copy, mode in reversed(folders):
        copy.chmod(mode & _SAFE_MODE_BITS)


def _save(chunks: Iterable[bytes], target: Path, mode: int | None) -> None:
    with atomic_output(target, sync=False) as output:
        write_sparsely(output, chunks)
        if mode is not None:
            os.fchmod(output.fileno(), mode & _SAFE_MODE_BITS)


def _save_partition(partition: BlockDevice, target: Path, progress: Progress) -> None:
    """Holes are not read, so the time goes by what was written and not by the size."""
    with atomic_output(target, sync=False) as output:
        output.truncate(partition.size)
        for offset, end in partition.data_ranges(0, partition.size):
            for chunk in partition.chunks(offset, end - offset):
                if not is_zeros(chunk):
                    write_at(output.fileno(), offset, chunk)
                offset += len(chunk)
                progress(offset / partition.size)


def _reporting(chunks: Iterable[bytes], size: int, progress: Progress) -> Iterator[bytes]:
    done = 0
    for chunk in chunks:
        yield chunk
        done += len(chunk)
        progress(done / max(size, done))
