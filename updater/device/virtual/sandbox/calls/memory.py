"""Calls on shared mappings of files. The kernel is left to all others."""

import contextlib
import errno
import mmap
import os

from updater.device.virtual.sandbox.emulator import publish_tls_pointer
from updater.device.virtual.sandbox.open_files import is_writable
from updater.device.virtual.sandbox.view import Caller


def map_shared(
    caller: Caller, _address: int, _length: int, protection: int, _flags: int, fd: int
) -> int | None:
    if not protection & mmap.PROT_WRITE:
        set_up_old_bionic(caller)  # it maps its properties just after it has set up its thread
        return None
    descriptor, entry = caller.request.descriptor(fd), caller.entry_of(fd)
    if not is_writable(descriptor):
        return None
    if not os.fstat(descriptor).st_size:
        return -errno.EINVAL
    copy = caller.machine.shared_maps.open(caller.request.pid, entry, descriptor)
    caller.machine.swaps.swap(caller.request, fd, copy)
    return None


def set_up_old_bionic(caller: Caller) -> None:
    program = caller.program
    if program and program.executable.has_old_bionic and program.executable.reads_tls_from_memory:
        with contextlib.suppress(OSError):
            publish_tls_pointer(caller.request)


def msync(caller: Caller) -> int:
    caller.machine.shared_maps.flush()
    return 0
