"""Calls that mount and unmount."""

import errno
import os
from collections.abc import Callable

from updater.device.files import is_below, parent_of
from updater.device.virtual.sandbox.abi import AT_FDCWD
from updater.device.virtual.sandbox.loops import loop_name
from updater.device.virtual.sandbox.view import Caller

_READ_ONLY, _REMOUNT, _BIND, _MOVE, _PROPAGATION = 1, 1 << 5, 1 << 12, 1 << 13, 0b1111 << 17
_DETACH = 2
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
        return _mount_block_device(caller, caller.path(source), point.path, kind, flags)
    return 0


def _mount_block_device(caller: Caller, source: str, point: str, kind: str, flags: int) -> int:
    machine, read_only = caller.machine, bool(flags & _READ_ONLY)
    try:
        node = caller.find(source).existing
    except FileNotFoundError:
        machine.note_no_partition(source)
        raise
    machine.shared_maps.flush()
    try:
        if node.partition:
            machine.device.mount(node.partition, point, kind, "ro" if read_only else "")
        elif node.loop is not None:
            loop = machine.loops.get(node.loop)
            read_only |= loop.read_only
            image = machine.loops.open(node.loop, writable=not read_only)
            place = loop.path, loop.offset
            machine.device.mount_table.mount_image(image, point, kind, read_only, place)
        else:
            return -errno.ENOTBLK
    except OSError as error:
        if error.errno and error.strerror and error.strerror != os.strerror(error.errno):
            machine.notices.note(error.strerror)
        raise
    return 0


def umount2(caller: Caller, target: int, flags: int) -> int:
    path, machine = caller.path(target).rstrip("/") or "/", caller.machine
    # A walk would pass through a bind, so its last name is looked at first.
    point = os.path.join(caller.find(parent_of(path)).path, os.path.basename(path))
    if point not in machine.mounts.binds:
        point = caller.find(path).existing.path
    if _holds_changeable_image(caller, point):
        return -errno.EBUSY
    machine.shared_maps.flush()
    machine.open_files.end_writing()
    machine.mounts.unmount(point, with_those_below=bool(flags & _DETACH))
    machine.loops.clear_unmounted()
    machine.open_files.forget_copies()
    return 0


def _holds_changeable_image(caller: Caller, point: str) -> bool:
    writable = {mount.source for mount in caller.files.mounts.values() if not mount.read_only}
    return point in caller.files.mounts and any(
        loop_name(number) in writable and is_below(loop.path, point)
        for number, loop in caller.machine.loops.attached.items()
    )


HANDLERS: dict[str, Callable[..., int | None]] = {"mount": mount, "umount2": umount2}
