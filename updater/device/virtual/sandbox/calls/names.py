"""Calls that make, move and remove names, and change owners and modes."""

import errno
import stat
from collections.abc import Callable

from updater.base.host_io import read_chunks
from updater.device.files import Attributes, is_below, os_error, parent_of
from updater.device.virtual.sandbox.abi import AT_FDCWD, AT_REMOVEDIR, AT_SYMLINK_NOFOLLOW, signed
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.limits import Use
from updater.device.virtual.sandbox.view import Caller, Found

_NO_REPLACE = 1


def prepare_name(caller: Caller, found: Found, *, for_folder: bool = False) -> str:
    """Readies a name that is about to be made, and returns its path."""
    if found.entry:
        raise os_error(errno.EEXIST, found.path)
    if is_below(found.path, "/proc") or (found.must_be_folder and not for_folder):
        raise os_error(errno.ENOENT, found.path)
    caller.machine.budget.spend(Use.NEW_FILES, 1)
    caller.machine.notices.provided(found.path)
    if found.passed and not found.passed[-1].stored:  # a folder of the recovery alone
        caller.files.make_directories(parent_of(found.path))
    return found.path


def masked(caller: Caller, mode: int) -> int:
    return mode & 0o7777 & ~int(caller.request.status("Umask") or "0", 8)


def mkdirat(caller: Caller, folder: int, path: int, mode: int) -> int:
    place = prepare_name(caller, caller.find_at(folder, path, follow=False), for_folder=True)
    caller.files.make_directory(place, masked(caller, mode))
    return 0


def mknodat(caller: Caller, folder: int, path: int, mode: int, number: int) -> int:
    """No volume holds FIFOs and device nodes, so they last for one run."""
    machine, kind = caller.machine, stat.S_IFMT(mode & 0xFFFF) or stat.S_IFREG
    place = prepare_name(caller, caller.find_at(folder, path, follow=False))
    if kind == stat.S_IFREG:
        caller.files.create(place, masked(caller, mode)).close()
    elif kind == stat.S_IFIFO:
        fifo = PathEntry(place, kind, masked(caller, mode), host_file=machine.fifos.make())
        machine.recovery_files.add([fifo])
    elif node := machine.nodes.numbered(place, kind, number & 0xFFFFFFFF):
        machine.recovery_files.add([node])
    else:
        machine.notices.unsupported(place, f"the device node that was to be made at {place}")
        return -errno.EPERM
    return 0


def symlinkat(caller: Caller, target: int, folder: int, path: int) -> int:
    place = prepare_name(caller, caller.find_at(folder, path, follow=False))
    caller.files.symlink(caller.request.text(target), place)
    return 0


def linkat(caller: Caller, old_folder: int, old: int, folder: int, path: int) -> int:
    """Volumes have no hard links, so the new name is a copy."""
    source = caller.find_at(old_folder, old, follow=False).existing
    if source.stored is None or source.is_folder:
        return -errno.EPERM
    place = prepare_name(caller, caller.find_at(folder, path, follow=False))
    info = source.stored[1].info()
    caller.machine.shared_maps.flush(source)
    if info.link:
        caller.files.symlink(info.link, place)
    else:
        caller.machine.budget.spend(Use.WRITTEN, info.size)
        with caller.files.open(source.path) as stream:
            caller.files.write(place, read_chunks(stream))
    same = Attributes(info.uid, info.gid, info.mode, info.capabilities, info.label)
    caller.files.set_attributes(place, same)
    return 0


def unlinkat(caller: Caller, folder: int, path: int, flags: int) -> int:
    entry = caller.find_at(folder, path, follow=False).existing
    if entry.is_folder != bool(flags & AT_REMOVEDIR):
        return -errno.EISDIR if entry.is_folder else -errno.ENOTDIR
    if entry.is_folder and caller.names(entry):  # a FIFO, say, of which its volume knows nothing
        return -errno.ENOTEMPTY
    if entry.stored:
        (caller.files.remove_directory if entry.is_folder else caller.files.remove)(entry.path)
    caller.machine.recovery_files.remove(entry.path)
    return 0


def renameat(caller: Caller, old_folder: int, old: int, folder: int, path: int) -> int:
    source = caller.find_at(old_folder, old, follow=False).existing
    target = caller.find_at(folder, path, follow=False)
    if source.stored is None or (target.entry and target.entry.partition):
        return -errno.EXDEV  # mv then copies
    if target.must_be_folder and not source.is_folder:
        return -errno.ENOTDIR
    if not target.entry:
        prepare_name(caller, target, for_folder=True)
    caller.files.rename(source.path, target.path)
    caller.machine.stage.move(source.path, target.path)
    caller.machine.open_files.moved(source.stored[1], target.path)
    return 0


def renameat2(caller: Caller, old_folder: int, old: int, folder: int, path: int, flags: int) -> int:
    if flags & _NO_REPLACE and caller.find_at(folder, path, follow=False).entry:
        return -errno.EEXIST
    if signed(flags) & ~_NO_REPLACE:
        return -errno.EINVAL
    return renameat(caller, old_folder, old, folder, path)


def fchmodat(caller: Caller, folder: int, path: int, mode: int) -> int:
    return _change(caller, caller.find_at(folder, path).existing, _mode(mode))


def fchownat(caller: Caller, folder: int, path: int, uid: int, gid: int, flags: int) -> int:
    found = caller.find_at(folder, path, follow=not flags & AT_SYMLINK_NOFOLLOW)
    return _change(caller, found.existing, _owner(uid, gid))


def utimensat(caller: Caller, folder: int, path: int, _times: int, flags: int) -> int:
    """The device keeps no times. `touch` needs to be told whether the file exists."""
    if path and not caller.find_at(folder, path, follow=not flags & AT_SYMLINK_NOFOLLOW).entry:
        return -errno.ENOENT
    return 0


def _mode(mode: int) -> Attributes:
    return Attributes(mode=stat.S_IMODE(mode & 0xFFFF))


def _owner(uid: int, gid: int) -> Attributes:
    user, group = (None if signed(each) == -1 else each & 0xFFFFFFFF for each in (uid, gid))
    return Attributes(user, group)


def _change(caller: Caller, entry: PathEntry, attributes: Attributes) -> int:
    if entry.stored:
        caller.files.set_attributes(entry.path, attributes)
    return 0


HANDLERS: dict[str, Callable[..., int | None]] = {
    "mkdirat": mkdirat,
    "mkdir": lambda c, path, mode: mkdirat(c, AT_FDCWD, path, mode),
    "mknodat": mknodat,
    "mknod": lambda c, path, mode, number: mknodat(c, AT_FDCWD, path, mode, number),
    "symlinkat": symlinkat,
    "symlink": lambda c, target, path: symlinkat(c, target, AT_FDCWD, path),
    "linkat": linkat,
    "link": lambda c, old, new: linkat(c, AT_FDCWD, old, AT_FDCWD, new),
    "unlinkat": unlinkat,
    "unlink": lambda c, path: unlinkat(c, AT_FDCWD, path, 0),
    "rmdir": lambda c, path: unlinkat(c, AT_FDCWD, path, AT_REMOVEDIR),
    "renameat": renameat,
    "renameat2": renameat2,
    "rename": lambda c, old, new: renameat(c, AT_FDCWD, old, AT_FDCWD, new),
    "fchmodat": fchmodat,
    "chmod": lambda c, path, mode: fchmodat(c, AT_FDCWD, path, mode),
    "fchmod": lambda c, fd, mode: _change(c, c.entry_of(fd), _mode(mode)),
    "fchownat": fchownat,
    "chown": lambda c, path, uid, gid: fchownat(c, AT_FDCWD, path, uid, gid, 0),
    "lchown": lambda c, path, uid, gid: fchownat(c, AT_FDCWD, path, uid, gid, AT_SYMLINK_NOFOLLOW),
    "fchown": lambda c, fd, uid, gid: _change(c, c.entry_of(fd), _owner(uid, gid)),
    "utimensat": utimensat,
    "utime": lambda c, path: utimensat(c, AT_FDCWD, path, 0, 0),
    "utimes": lambda c, path: utimensat(c, AT_FDCWD, path, 0, 0),
}
