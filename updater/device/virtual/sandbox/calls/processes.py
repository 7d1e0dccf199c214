"""Calls that start programs and processes. The kernel carries them out, on the stage."""

import errno
import posixpath
import signal
from collections.abc import Callable

from updater.device.virtual.sandbox.abi import AT_FDCWD, signed
from updater.device.virtual.sandbox.loader import NotStarted, set_scene, stage_program
from updater.device.virtual.sandbox.recovery_files import MULTI_CALL_NAMES
from updater.device.virtual.sandbox.stage import OWN_PROGRAM
from updater.device.virtual.sandbox.tools import COMMANDS
from updater.device.virtual.sandbox.view import Caller

_NEW_NAMESPACES = 0x7E020000
_SA_RESTART = 0x10000000
_SA_FLAGS_AT = 8


def execve(caller: Caller, path: int, argv: int) -> int | None:
    name = caller.path(path)
    if name == OWN_PROGRAM:
        # Some builds of busybox prefer their own applets. When that fails they search PATH.
        applet = caller.request.text(caller.request.pointer(argv))
        return -errno.ENOENT if applet in COMMANDS or applet in MULTI_CALL_NAMES else None
    try:
        stage_program(caller, name)
    except NotStarted as failure:
        if failure.is_obscure:
            caller.machine.note(f"{posixpath.normpath(name)} {failure.cause}")
        return -failure.code
    return None


def chdir(caller: Caller, path: int) -> int | None:
    found = caller.find_at(AT_FDCWD, path)
    if not found.existing.is_folder:
        return -errno.ENOTDIR
    set_scene(caller, found)
    return None


def rt_sigaction(caller: Caller, number: int, action: int) -> None:
    """A signal can interrupt the wait for our answer, and a shell expects no EINTR from stat."""
    if action and signed(number) == signal.SIGCHLD:
        flags = caller.request.pointer(action + _SA_FLAGS_AT) | _SA_RESTART
        caller.request.write(action + _SA_FLAGS_AT, flags.to_bytes(8, "little"))


HANDLERS: dict[str, Callable[..., int | None]] = {
    "execve": execve,
    "chdir": chdir,
    "rt_sigaction": rt_sigaction,
    "clone": lambda _, flags: -errno.EPERM if flags & _NEW_NAMESPACES else None,
    # Passing through here keeps a fork bomb at the supervisor's pace, until it is counted.
    "fork": lambda _: None,
    "vfork": lambda _: None,
    "exit_group": lambda _: None,
}
