"""mount and umount."""

import errno
import os
from collections.abc import Callable

from updater.device.files import parent_of
from updater.device.virtual.sandbox.abi import AT_FDCWD
from updater.device.virtual.sandbox.view import Caller

_READ_ONLY, _REMOUNT, _BIND, _MOVE, _PROPAGATION = 1, 1 << 5, 1 << 12, 1 << 13, 0b1111 << 17
_IN_MEMORY = "tmpfs", "ramfs", "proc", "sysfs", "devpts", "debugfs", "selinuxfs"


def mount(caller: Caller, source: int, target: int, fs_type: int, flags: int) -> int:
    mounts, point = caller.machine.mounts, caller.find_at(AT_FDCWD, target).existing
    kind = caller.request.text(fs_type) if fs_type else "auto"
    if flags & _REMOUNT:
        mounts.remount(point.path, bool(flags & _READ_ONLY))
    elif flags & _BIND:
        mounts.bind(caller.find_at(AT_FDCWD, source).existing, point)
    elif flags & _PROPAGATION:
        return 0  # there is one mount namespace
    elif not point.is_folder:
        return -errno.ENOTDIR
    elif flags & _MOVE:
        mounts.move(caller.find_at(AT_FDCWD, source).existing.path, point.path)
    elif kind in _IN_MEMORY:
        mounts.bind(point, point)
    else:
        return _mount_partition(caller, caller.path(source), point.path, kind, flags)
    return 0


def _mount_partition(caller: Caller, source: str, point: str, kind: str, flags: int) -> int:
    machine = caller.machine
    try:
        partition = caller.find(source).existing.partition
    except FileNotFoundError:
        machine.note_no_partition(source)
        raise
    if partition is None:
        return -errno.ENOTBLK
    try:
        machine.device.mount(partition, point, kind, "ro" if flags & _READ_ONLY else "")
    except OSError as error:
        if error.errno and error.strerror and error.strerror != os.strerror(error.errno):
            machine.note(error.strerror)
        raise
    return 0


def umount2(caller: Caller, target: int) -> int:
    path = caller.path(target).rstrip("/") or "/"
    # A walk would pass through a bind, so its last name is looked at first.
    named = os.path.join(caller.find(parent_of(path)).path, os.path.basename(path))
    mounts = caller.machine.mounts
    mounts.unmount(named if named in mounts.binds else caller.find(path).existing.path)
    caller.machine.open_files.forget_copies()
    return 0


HANDLERS: dict[str, Callable[..., int | None]] = {"mount": mount, "umount2": umount2}
