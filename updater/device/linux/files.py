"""Reads and writes the machine's own files.

A kernel or a file system with no security attributes, such as vfat, drops labels and capabilities
without complaint: a board need not run SELinux to take a package that was made for Android.
"""

import errno
import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from updater.base.block_device import Buffer
from updater.base.host_io import sync_file_system, sync_path
from updater.device.files import Attributes, FileInfo, FileSystem, FileType, FileWriter, os_error
from updater.images import security


class LinuxFiles(FileSystem):
    def info(self, path: str, *, follow: bool = False) -> FileInfo:
        path = absolute(path)
        status = os.stat(path, follow_symlinks=follow)
        kind = FileType.of_mode(status.st_mode)
        xattrs = _security_attributes(path, follow)
        return FileInfo(
            kind,
            status.st_size,
            status.st_uid,
            status.st_gid,
            stat.S_IMODE(status.st_mode),
            os.readlink(path) if kind is FileType.SYMLINK else None,
            security.capabilities_of(xattrs),
            security.label_of(xattrs),
        )

    def names(self, path: str) -> list[str]:
        return sorted(os.listdir(absolute(path)))

    def resolve(self, path: str) -> str:
        return os.path.realpath(absolute(path))

    def open(self, path: str) -> BinaryIO:
        return open(absolute(path), "rb")

    def create(self, path: str, mode: int = 0o644, *, append: bool = False) -> FileWriter:
        flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if append else os.O_TRUNC)
        return _Writer(os.open(absolute(path), flags, mode), path)

    def make_directory(self, path: str, mode: int = 0o755) -> None:
        os.mkdir(absolute(path), mode)

    def symlink(self, target: str, path: str) -> None:
        if "\0" in target:
            raise os_error(errno.EINVAL, path)
        with naming(path):
            os.symlink(target, absolute(path))

    def remove(self, path: str) -> None:
        os.unlink(absolute(path))

    def remove_directory(self, path: str) -> None:
        os.rmdir(absolute(path))

    def rename(self, source: str, target: str) -> None:
        os.rename(absolute(source), absolute(target))

    def set_attributes(self, path: str, attributes: Attributes) -> None:
        path = absolute(path)
        is_link = stat.S_ISLNK(os.lstat(path).st_mode)
        if (attributes.uid, attributes.gid) != (None, None):
            uid, gid = (-1 if id_ is None else id_ for id_ in (attributes.uid, attributes.gid))
            os.lchown(path, uid, gid)
        if attributes.mode is not None and not is_link:
            os.chmod(path, attributes.mode)
        if attributes.label is not None or attributes.capabilities is not None:
            _set_security_attributes(path, attributes)

    def free_space(self, path: str) -> int:
        status = os.statvfs(absolute(path))
        return status.f_bavail * status.f_frsize

    def sync_directory(self, path: str) -> None:
        with _unless_unsupported(errno.EINVAL), naming(path):
            sync_path(absolute(path))

    def sync_volume(self, path: str) -> None:
        path = absolute(path)
        while not os.path.isdir(path):
            path = os.path.dirname(path)
        sync_file_system(path)


class _Writer(FileWriter):
    def __init__(self, descriptor: int, path: str) -> None:
        self._descriptor = descriptor
        self._path = path

    def write(self, data: Buffer) -> None:
        rest = memoryview(data)
        with naming(self._path):
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]

    def write_at(self, offset: int, data: Buffer) -> None:
        fcntl.fcntl(self._descriptor, fcntl.F_SETFL, 0)  # O_APPEND would override the offset
        os.lseek(self._descriptor, offset, os.SEEK_SET)
        self.write(data)

    def reserve(self, size: int) -> None:
        with naming(self._path):
            os.posix_fallocate(self._descriptor, 0, size)

    def sync(self) -> None:
        # Files in /sys and /proc, which write_value is for, cannot be synced.
        with _unless_unsupported(errno.EINVAL), naming(self._path):
            os.fsync(self._descriptor)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


def absolute(path: str) -> str:
    if not path:  # it must not come to mean the root
        raise os_error(errno.ENOENT, path)
    if "\0" in path:
        raise os_error(errno.EINVAL, path)
    return os.path.join("/", path)


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Makes an OSError name `subject`."""
    try:
        yield
    except OSError as error:
        error.filename, error.filename2 = subject, None
        raise


def _security_attributes(path: str, follow: bool) -> dict[bytes, bytes]:
    found = {}
    for name in security.LABEL, security.CAPABILITIES:
        with _unless_unsupported(errno.ENOTSUP, errno.ENODATA):
            found[name] = os.getxattr(path, name, follow_symlinks=follow)
    return found


def _set_security_attributes(path: str, attributes: Attributes) -> None:
    old, capabilities = _security_attributes(path, follow=False), attributes.capabilities
    if capabilities is None:
        capabilities = security.capabilities_of(old)
    new = security.with_security(old, attributes.label, capabilities)
    for name in old.keys() - new.keys():
        os.removexattr(path, name, follow_symlinks=False)
    for name, value in new.items() - old.items():
        with _unless_unsupported(errno.ENOTSUP):
            os.setxattr(path, name, value, follow_symlinks=False)


@contextmanager
def _unless_unsupported(*codes: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise
