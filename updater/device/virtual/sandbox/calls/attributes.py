"""Calls on extended attributes. A device keeps two: the SELinux label and the capabilities."""

import errno
from collections.abc import Callable

from edify.text import to_bytes
from updater.base.sizes import KIB
from updater.device.files import Attributes
from updater.device.virtual.sandbox.abi import AT_FDCWD
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.view import Caller
from updater.images.security import CAPABILITIES, LABEL, capabilities_of, label_of, with_security

_LONGEST_VALUE = 4 * KIB

_Finder = Callable[[Caller, int], PathEntry]
_FINDERS: dict[str, _Finder] = {
    "": lambda caller, path: caller.find_at(AT_FDCWD, path).existing,
    "l": lambda caller, path: caller.find_at(AT_FDCWD, path, follow=False).existing,
    "f": Caller.entry_of,
}


def _handlers(prefix: str, find: _Finder) -> dict[str, Callable[..., int | None]]:
    def getxattr(caller: Caller, file: int, name: int, buffer: int, room: int) -> int:
        value = _attributes(find(caller, file)).get(to_bytes(caller.request.text(name)))
        return -errno.ENODATA if value is None else _hand_over(caller, value, buffer, room)

    def listxattr(caller: Caller, file: int, buffer: int, room: int) -> int:
        names = b"".join(name + b"\0" for name in _attributes(find(caller, file)))
        return _hand_over(caller, names, buffer, room)

    def setxattr(caller: Caller, file: int, name: int, value: int, length: int) -> int:
        if length > _LONGEST_VALUE:
            return -errno.E2BIG
        data = caller.request.read(value, length) if length else b""
        return _set(caller, find(caller, file), to_bytes(caller.request.text(name)), data)

    def removexattr(caller: Caller, file: int, name: int) -> int:
        entry, key = find(caller, file), to_bytes(caller.request.text(name))
        if key not in _attributes(entry):
            return -errno.ENODATA
        return -errno.EACCES if key == LABEL else _set(caller, entry, key, b"")

    return {prefix + each.__name__: each for each in (getxattr, listxattr, setxattr, removexattr)}


def _attributes(entry: PathEntry) -> dict[bytes, bytes]:
    if entry.stored is None:
        return {}
    return with_security({}, entry.stored[1].label, entry.stored[1].capabilities)


def _set(caller: Caller, entry: PathEntry, name: bytes, value: bytes) -> int:
    if name == LABEL:
        change = Attributes(label=label_of({name: value}) or None)
    elif name == CAPABILITIES:
        change = Attributes(capabilities=capabilities_of({name: value}))
    else:
        return -errno.EOPNOTSUPP
    if entry.stored:
        caller.files.set_attributes(entry.path, change)
    return 0


def _hand_over(caller: Caller, data: bytes, buffer: int, room: int) -> int:
    """With no room, the caller asks only for the length."""
    if 0 < room < len(data):
        return -errno.ERANGE
    if room and data:
        caller.request.write(buffer, data)
    return len(data)


HANDLERS = {
    name: handler
    for prefix, find in _FINDERS.items()
    for name, handler in _handlers(prefix, find).items()
}
