"""The answers to a program's system calls, a file per family.

A handler takes the caller and the call's arguments, as many as it needs. It returns the call's
value, raises OSError, or returns None to leave the call to the kernel.
"""

from collections.abc import Callable

from updater.device.virtual.sandbox.calls import (
    attributes,
    contents,
    devices,
    memory,
    mounts,
    names,
    opening,
    processes,
    status,
)

HANDLERS: dict[str, Callable[..., int | None]] = {
    **attributes.HANDLERS,
    **contents.HANDLERS,
    **opening.HANDLERS,
    **mounts.HANDLERS,
    **names.HANDLERS,
    **processes.HANDLERS,
    **status.HANDLERS,
    "ioctl": devices.ioctl,
    "mmap": memory.map_shared,
    "msync": memory.msync,
}
WRITES = frozenset({"write", "writev", "pwrite64", "pwritev"})
