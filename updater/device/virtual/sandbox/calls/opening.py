"""Calls that open files, partitions and devices."""

import errno
import os
import re
import stat
from collections.abc import Callable
from dataclasses import replace

from edify.text import to_bytes
from updater.device.files import is_below, os_error
from updater.device.virtual.sandbox.abi import AT_FDCWD, signed
from updater.device.virtual.sandbox.calls.names import masked, prepare_name
from updater.device.virtual.sandbox.calls.status import listing
from updater.device.virtual.sandbox.device_nodes import BLOCK
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.keypad import EVENT_DEVICE
from updater.device.virtual.sandbox.limits import Use
from updater.device.virtual.sandbox.open_files import is_unnamed
from updater.device.virtual.sandbox.properties import (
    AREA_PATH,
    current_properties,
    table_area,
    trie_area,
)
from updater.device.virtual.sandbox.stage import TOOL_SCRIPT
from updater.device.virtual.sandbox.tools import tool_script
from updater.device.virtual.sandbox.view import Caller, Found

_CLOSE_MEMORY_FILE_ON_EXEC = 1
# What phones have under /dev or /proc, and a virtual device does not.
_HARDWARE = {
    r"device-mapper|mapper/control": "device-mapper",
    r"(graphics/)?fb\d|dri/card\d": "the screen",
    r"block/(mmcblk\d(boot\d|rpmb)?|sd[a-z])": "a whole disk",
    r"dumchar_info": "MediaTek's table of partitions",
    r"qseecom|ion|sg\d+|(bsg/)?ufs-bsg\d*|(hw|vnd)?binder": "a driver of the phone",
}


def openat(caller: Caller, folder: int, path: int, flags: int, mode: int) -> int:
    flags, name = signed(flags), caller.path(path, folder)
    if name == TOOL_SCRIPT:
        entry = PathEntry.of_text(name, tool_script(caller))
    else:
        try:
            entry = _find_or_create(caller, name, flags, mode)
        except FileNotFoundError:
            _tell_of_hardware(caller, name)
            raise
    return caller.request.give(_open(caller, entry, flags), bool(flags & os.O_CLOEXEC))


def memfd_create(caller: Caller, _name: int, flags: int) -> int:
    caller.machine.budget.spend(Use.NEW_FILES, 1)
    descriptor = caller.machine.open_files.unnamed(PathEntry.of_text("/memfd", "", 0o777))
    return caller.request.give(descriptor, bool(flags & _CLOSE_MEMORY_FILE_ON_EXEC))


def property_area(caller: Caller, has_old_bionic: bool) -> int:
    area = (table_area if has_old_bionic else trie_area)(current_properties(caller.machine.device))
    return caller.machine.open_files.in_memory(PathEntry.of_text(AREA_PATH, "", 0o444), area)


def writable(caller: Caller, entry: PathEntry, keep: bool) -> PathEntry:
    """Readies a regular file for writing."""
    replaces_command = is_below(entry.path, "/sbin") and not keep
    if (entry.host_file and not replaces_command) or _is_kernels(entry):
        raise os_error(errno.EROFS, entry.path)
    if not keep:
        caller.machine.shared_maps.release(entry)
        caller.machine.open_files.end_writing()
    if not entry.stored:
        caller.files.make_directories(os.path.dirname(entry.path))
    with caller.files.create(entry.path, entry.permissions, append=keep) as writer:
        if keep and entry.text:  # a file of the recovery, which now becomes a file of the device
            writer.write(to_bytes(entry.text))
    return caller.find(entry.path).existing


def _find_or_create(caller: Caller, name: str, flags: int, mode: int) -> PathEntry:
    exclusive = flags & os.O_CREAT and flags & os.O_EXCL
    found = caller.find(name, follow=not (exclusive or flags & os.O_NOFOLLOW))
    if exclusive and found.entry:
        raise os_error(errno.EEXIST, name)
    if flags & os.O_CREAT and not found.entry:
        found = _create(caller, found, mode)
    return found.existing


def _create(caller: Caller, found: Found, mode: int) -> Found:
    if found.must_be_folder:
        raise os_error(errno.EISDIR, found.path)
    if is_below(found.path, BLOCK):
        # A phone would make a file in memory, and flash nothing.
        caller.machine.note_no_partition(found.path)
        raise os_error(errno.ENOENT, found.path)
    volume = caller.machine.device.fstab.holding(found.path)
    if volume and not any(is_below(found.path, p) for p in caller.files.mounts if p != "/"):
        caller.machine.notices.warn(
            f"a program wrote in {volume.mount_point} while it was not mounted, so those files "
            "went to recovery's ramdisk and are gone after the reboot; mount it first"
        )
    caller.files.create(prepare_name(caller, found), masked(caller, mode)).close()
    return caller.find(found.path)


def _tell_of_hardware(caller: Caller, path: str) -> None:
    for pattern, what in _HARDWARE.items() if path.startswith(("/dev/", "/proc/")) else ():
        if re.fullmatch(f"/(dev|proc)/({pattern})", path):
            caller.machine.notices.unsupported(path, f"{what} ({path})")


def _open(caller: Caller, entry: PathEntry, flags: int) -> int:
    machine, writing = caller.machine, flags & os.O_ACCMODE != os.O_RDONLY
    if entry.descriptor is not None:
        return _open_again(caller, replace(entry, descriptor=None), entry.descriptor, flags)
    if entry.is_folder and not writing:
        return machine.open_files.in_memory(entry, listing(caller, entry))
    if entry.is_folder or flags & os.O_DIRECTORY:
        raise os_error(errno.EISDIR if entry.is_folder else errno.ENOTDIR, entry.path)
    if entry.format in (stat.S_IFLNK, stat.S_IFSOCK):
        raise os_error(errno.ELOOP if entry.link else errno.ENXIO, entry.path)
    if entry.format == stat.S_IFIFO and entry.host_file:
        return machine.fifos.open(caller.request, entry.host_file, flags)
    if entry.path in (EVENT_DEVICE, AREA_PATH) and not entry.stored:
        program = caller.program
        if entry.path == AREA_PATH:
            return property_area(caller, bool(program and program.executable.has_old_bionic))
        is_64_bit = program.executable.is_64_bit if program else machine.cpu.is_64_bit
        return machine.keypad.open_events(is_64_bit)
    if entry.partition and entry.format == stat.S_IFCHR and not machine.programs.emulators_pass_mtd:
        machine.notices.unsupported(entry.path, "raw MTD flash with this build of qemu")
    if writing and _is_kernels(entry):  # a setting, which changes nothing here
        return machine.open_files.unnamed(entry, to_bytes(entry.text or ""))
    machine.shared_maps.flush(entry)
    if writing and entry.format == stat.S_IFREG:
        machine.open_files.end_writing()
        entry = writable(caller, entry, keep=not flags & os.O_TRUNC)
    return machine.open_files.open(entry, flags)


def _open_again(caller: Caller, entry: PathEntry, fd: int, flags: int) -> int:
    """Opens /proc/self/fd/N. A pipe or a deleted file can be reached in no other way."""
    theirs, is_read = caller.request.descriptor(fd), flags & os.O_ACCMODE == os.O_RDONLY
    if entry.format == stat.S_IFIFO:
        return os.dup(theirs)
    if entry.format == stat.S_IFREG and is_read and is_unnamed(entry, theirs):
        return os.open(f"/dev/fd/{theirs}", os.O_RDONLY)
    return _open(caller, entry, flags)


def _is_kernels(entry: PathEntry) -> bool:
    return not entry.stored and entry.path.startswith(("/proc/", "/sys/"))


HANDLERS: dict[str, Callable[..., int | None]] = {
    "openat": openat,
    "open": lambda c, path, flags, mode: openat(c, AT_FDCWD, path, flags, mode),
    "creat": lambda c, path, mode: openat(
        c, AT_FDCWD, path, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, mode
    ),
    "memfd_create": memfd_create,
}
