"""Calls that start programs and processes. The kernel carries them out, on the stage."""

import errno
import os
import posixpath
import signal
from collections.abc import Callable

from edify.text import to_bytes
from updater.base.sizes import KIB, MIB
from updater.device.files import os_error
from updater.device.virtual.sandbox import trampoline
from updater.device.virtual.sandbox.abi import AT_FDCWD, signed
from updater.device.virtual.sandbox.calls.memory import set_up_old_bionic
from updater.device.virtual.sandbox.calls.opening import property_area
from updater.device.virtual.sandbox.loader import NotStarted, plan_launch, stage_path
from updater.device.virtual.sandbox.programs import Launch
from updater.device.virtual.sandbox.properties import WORKSPACE_VARIABLE
from updater.device.virtual.sandbox.tools import reboot
from updater.device.virtual.sandbox.view import Caller

_NEW_NAMESPACES = 0x7E020000
_SA_RESTART = 0x10000000
_SA_FLAGS_AT = 8
_LONGEST_ARGUMENT, _LONGEST_COMMAND = 128 * KIB, 2 * MIB
_NAME_FIELD = 65


def execve(caller: Caller, path: int, argv: int, _environment: int, stack: int) -> int | None:
    request, launches = caller.request, caller.machine.programs.launches
    pid = int(request.status("Tgid"))  # which a thread takes over by its exec
    launch = launches.pop(pid, None)
    if launch and path == trampoline.PATH_AT:
        trampoline.fill_in(request, stack, launch.place, launch.argv, _variables(caller, launch))
    else:
        name = request.text(path)
        try:
            launches[pid] = plan_launch(caller, name, _arguments(caller, argv) or [name])
        except NotStarted as failure:
            if failure.is_obscure:
                place = posixpath.normpath(caller.absolute(name))
                caller.machine.notices.note(f"{place} {failure.cause}")
            return -failure.code
        caller.machine.shared_maps.leave(request.pid)
    request.forget_caller()
    return None


def _arguments(caller: Caller, table: int) -> list[str]:
    words, room = [], _LONGEST_COMMAND
    for address in caller.request.pointers(table):
        words.append(caller.request.text(address, _LONGEST_ARGUMENT))
        if (room := room - len(words[-1])) < 0:
            raise os_error(errno.E2BIG, words[0])
    return words


def _variables(caller: Caller, launch: Launch) -> list[str]:
    if not launch.has_old_bionic:
        return []
    area = property_area(caller, has_old_bionic=True)
    size = os.fstat(area).st_size
    return [f"{WORKSPACE_VARIABLE}={caller.request.give(area, close_on_exec=False)},{size}"]


def exit_group(caller: Caller, status: int) -> None:
    machine, pid = caller.machine, caller.request.pid
    caller.request.forget_caller()
    # An exit cannot fail.
    try:
        machine.shared_maps.leave(pid)
        machine.notices.exited(pid, status & 0xFF, lambda: caller.process)
    except OSError as error:
        machine.notices.note(f"what a process left behind is lost: {error.strerror}")


def chdir(caller: Caller, path: int) -> int | None:
    found = caller.find_at(AT_FDCWD, path)
    if not found.existing.is_folder:
        return -errno.ENOTDIR
    stage_path(caller, found)
    return None


def fchdir(caller: Caller, fd: int) -> int | None:
    entry = caller.entry_of(fd)
    if not entry.is_folder:
        return -errno.ENOTDIR
    caller.machine.stage.folder(entry.path)
    # Through the caller's own root, so that the descriptor belongs to its read-only mount.
    inside = f"/proc/{caller.request.pid}/root{entry.path}"
    caller.machine.swaps.swap(caller.request, fd, os.open(inside, os.O_RDONLY | os.O_DIRECTORY))
    return None


def uname(caller: Caller, buffer: int) -> int:
    cpu = caller.machine.cpu
    fields = "Linux", "localhost", cpu.kernel, "#1 SMP PREEMPT", cpu.machine, "localdomain"
    padded = (to_bytes(field)[: _NAME_FIELD - 1].ljust(_NAME_FIELD, b"\0") for field in fields)
    caller.request.write(buffer, b"".join(padded))
    return 0


def ask_for_reboot(caller: Caller) -> int:
    reboot(caller, [])
    return 0


def rt_sigaction(caller: Caller, number: int, action: int) -> None:
    """A signal can interrupt the wait for our answer, and a shell expects no EINTR from stat."""
    if action and signed(number) == signal.SIGCHLD:
        flags = caller.request.pointer(action + _SA_FLAGS_AT) | _SA_RESTART
        caller.request.write(action + _SA_FLAGS_AT, flags.to_bytes(8, "little"))
    elif caller.machine.programs.by_number:
        set_up_old_bionic(caller)  # qemu asks about each signal once it has loaded its program


HANDLERS: dict[str, Callable[..., int | None]] = {
    "execve": execve,
    "exit_group": exit_group,
    "chdir": chdir,
    "fchdir": fchdir,
    "uname": uname,
    "reboot": ask_for_reboot,
    "rt_sigaction": rt_sigaction,
    "clone": lambda _, flags: -errno.EPERM if flags & _NEW_NAMESPACES else None,
    # Passing through here keeps a fork bomb at the supervisor's pace, until it is counted.
    "fork": lambda _: None,
    "vfork": lambda _: None,
}
