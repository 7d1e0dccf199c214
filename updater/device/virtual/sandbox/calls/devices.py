"""The ioctls of partitions, raw flash and loop devices."""

import errno
import fcntl
import stat
import struct
import termios
from dataclasses import replace

from edify.text import to_bytes
from updater.base.sizes import SECTOR_SIZE
from updater.device.files import os_error
from updater.device.virtual.sandbox.device_nodes import LOOP_CONTROL
from updater.device.virtual.sandbox.emulator import (
    ECCGETSTATS,
    MEMERASE,
    MEMGETBADBLOCK,
    MEMGETINFO,
)
from updater.device.virtual.sandbox.kernel_files import ERASE_BLOCK, mtd_size
from updater.device.virtual.sandbox.loops import Loop
from updater.device.virtual.sandbox.open_files import is_writable
from updater.device.virtual.sandbox.view import Caller

_BLKROSET, _BLKROGET, _BLKGETSIZE, _BLKFLSBUF, _BLKSSZGET = 0x125D, 0x125E, 0x1260, 0x1261, 0x1268
_BLKDISCARD, _BLKSECDISCARD, _BLKZEROOUT = 0x1277, 0x127D, 0x127F
_BLKBSZGET, _BLKGETSIZE64, _FITRIM = 0x80081270, 0x80081272, 0xC0185879
_NAND, _IS_WRITABLE, _NAND_PAGE = 4, 0x400, 2048
_SET_FD, _CLEAR_FD, _SET_STATUS, _GET_STATUS = 0x4C00, 0x4C01, 0x4C04, 0x4C05
_SET_CAPACITY, _SET_DIRECT_IO, _SET_BLOCK_SIZE, _CONFIGURE = range(0x4C07, 0x4C0B)
_GET_FREE = 0x4C82
# loop_info64: the offset, the size limit, the device's number, flags, and the file's name.
_LOOP_INFO = struct.Struct("<24xQQI8xI64s112x")
_READ_ONLY, _CLEARS_ITSELF = 1, 4


def ioctl(caller: Caller, fd: int, command: int, argument: int) -> int | None:
    command, entry = command & 0xFFFFFFFF, caller.entry_of(fd)
    if command == _FITRIM and entry.is_folder:
        caller.request.write(argument, bytes(16))  # from 0, and no bytes trimmed
    elif command == termios.FIONREAD:
        count = fcntl.ioctl(caller.request.descriptor(fd), command, bytes(4))
        caller.request.write(argument, count)
    elif command == _GET_FREE and entry.path == LOOP_CONTROL:
        return caller.machine.loops.first_free()
    elif entry.loop is not None:
        _control_loop(caller, entry.loop, command, argument)
    elif entry.partition and entry.format == stat.S_IFCHR:
        _control_flash(caller, entry.partition, command, argument)
    elif entry.partition:
        _control_partition(caller, entry.partition, command, argument)
    else:
        return -errno.ENOTTY
    return 0


def _control_partition(caller: Caller, name: str, command: int, address: int) -> None:
    partition = caller.machine.open_files.partition(name)
    if command in (_BLKDISCARD, _BLKSECDISCARD, _BLKZEROOUT):
        caller.machine.shared_maps.release_all()
        partition.zero(*struct.unpack("<QQ", caller.request.read(address, 16)))
        caller.machine.open_files.forget_copies()
    else:
        _control_block_device(caller, partition.size, command, address)


def _control_flash(caller: Caller, name: str, command: int, address: int) -> None:
    """Raw flash has no bad blocks here, and erased ones read as zeros, like a blank partition."""
    partition = caller.machine.open_files.partition(name)
    if command == MEMGETINFO:
        sizes = mtd_size(partition.size), ERASE_BLOCK, _NAND_PAGE, 0
        caller.request.write(address, struct.pack("<6I", _NAND, _IS_WRITABLE, *sizes))
    elif command == ECCGETSTATS:
        caller.request.write(address, bytes(8))
    elif command == MEMERASE:
        partition.zero(*struct.unpack("<II", caller.request.read(address, 8)))
        caller.machine.open_files.forget_copies()
    elif command != MEMGETBADBLOCK:
        raise os_error(errno.ENOTTY, name)


def _control_block_device(caller: Caller, size: int, command: int, address: int) -> None:
    answers = {
        _BLKGETSIZE64: struct.pack("<Q", size),
        _BLKGETSIZE: struct.pack("<Q", size // SECTOR_SIZE),
        _BLKSSZGET: struct.pack("<i", SECTOR_SIZE),
        _BLKBSZGET: struct.pack("<i", 8 * SECTOR_SIZE),
        _BLKROGET: struct.pack("<i", 0),
    }
    if command in answers:
        caller.request.write(address, answers[command])
    elif command not in (_BLKROSET, _BLKFLSBUF):
        raise os_error(errno.ENOTTY, "")


def _control_loop(caller: Caller, number: int, command: int, argument: int) -> None:
    loops, request = caller.machine.loops, caller.request
    if command == _SET_FD:
        _attach(caller, number, argument)
    elif command == _CONFIGURE:
        _attach(caller, number, request.pointer(argument))
        _set_status(caller, number, argument + 8)
    elif command == _SET_STATUS:
        _set_status(caller, number, argument)
    elif command == _GET_STATUS:
        loop = loops.get(number)
        flags = loop.read_only * _READ_ONLY | loop.clears_itself * _CLEARS_ITSELF
        fields = loop.offset, loop.size_limit, number, flags, to_bytes(loop.path)[:63]
        request.write(argument, _LOOP_INFO.pack(*fields))
    elif command == _CLEAR_FD:
        loops.detach(number)
    elif command not in (_SET_CAPACITY, _SET_DIRECT_IO, _SET_BLOCK_SIZE):
        with loops.open(number, writable=False) as image:
            _control_block_device(caller, image.size, command, argument)


def _attach(caller: Caller, number: int, fd: int) -> None:
    entry, loops = caller.entry_of(fd), caller.machine.loops
    if number in loops.attached:
        raise os_error(errno.EBUSY, entry.path)
    if entry.is_folder or not (entry.stored or entry.partition):
        raise os_error(errno.EINVAL, entry.path)
    path = f"/dev/block/{entry.partition}" if entry.partition else entry.path
    loops.set(number, Loop(path, read_only=not is_writable(caller.request.descriptor(fd))))


def _set_status(caller: Caller, number: int, address: int) -> None:
    loops = caller.machine.loops
    offset, limit, _, flags, _ = _LOOP_INFO.unpack(caller.request.read(address, _LOOP_INFO.size))
    clears = bool(flags & _CLEARS_ITSELF)
    loop = replace(loops.get(number), offset=offset, size_limit=limit, clears_itself=clears)
    loops.set(number, loop)
