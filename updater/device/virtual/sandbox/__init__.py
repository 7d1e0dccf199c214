"""Runs a package's programs as a recovery would, with nothing of the host in reach.

Bubblewrap gives the program its own user, processes, network and an almost empty, read-only root.
A seccomp filter then sends each system call that concerns a file to this process, which answers it
from the virtual device. So nothing is copied in or out: a run costs what it touches, owners and
mounts are the device's own, and each change passes through the store as it is made.
A program for another CPU runs under qemu-user, inside the same sandbox and the same filter.
"""

import errno
import posixpath
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from edify.text import printable
from updater.base.activity import under_way
from updater.base.sizes import KIB, MIB
from updater.device.cpu import Cpu
from updater.device.program import Program, SandboxRefusal
from updater.device.remarks import RemarkKind
from updater.device.virtual.folder_device import FolderDevice
from updater.device.virtual.sandbox.executable import is_keycheck, read_executable
from updater.device.virtual.sandbox.host import (
    Host,
    NoSandbox,
    find_emulator,
    find_host,
    no_emulator,
)

_NOT_FOUND, _NOT_EXECUTABLE = 127, 126
_LARGEST_BUSYBOX = 16 * MIB


def run_in_sandbox(device: FolderDevice, program: Program) -> int:
    """Returns the exit status, or minus the signal. It is 127 if there is no such program."""
    argv = [word.partition("\0")[0] for word in program.argv]  # as C would see them
    argv[0] = posixpath.join("/", argv[0])  # there is no search of PATH
    try:
        return _run(device, replace(program, argv=argv), printable(argv[0]))
    except SandboxRefusal as refusal:
        program.on_remark(refusal.remark)
        raise


def require_sandbox(device: FolderDevice, path: str) -> None:
    """Raises what running `path` would for lack of a sandbox. Only starting one shows that."""
    _run(device, Program(["/sbin/true"], on_output=lambda _line: None), printable(path))


def require_emulator(device: FolderDevice, path: str, head: Callable[[int], bytes]) -> None:
    """Raises what running `path` would for lack of qemu. `head` gives the file's first bytes."""
    found, cpu = read_executable(head(KIB)), Cpu.of(device.properties())
    if not found or found.is_native or is_keycheck(path) or not cpu.runs(found.architecture):
        return
    if not find_emulator(found.architecture):
        whole = read_executable(head(_LARGEST_BUSYBOX))
        if whole and not whole.is_multi_call:  # for which ours stands in
            raise no_emulator(path, whole)


def _run(device: FolderDevice, program: Program, name: str) -> int:
    try:
        return _run_on(find_host(), device, program, name)
    except NoSandbox as cause:
        reason = f"there is no sandbox to run {name} in: {cause}"
        raise SandboxRefusal(reason, RemarkKind.MISSING_SANDBOX, name) from cause


def _run_on(host: Host, device: FolderDevice, program: Program, name: str) -> int:
    # These need Linux even to be imported.
    from updater.device.virtual.sandbox.jail import Jail
    from updater.device.virtual.sandbox.loader import NotStarted, plan_launch
    from updater.device.virtual.sandbox.machine import Machine
    from updater.device.virtual.sandbox.supervisor import Supervisor
    from updater.device.virtual.sandbox.tools import LISTED_COMMANDS
    from updater.device.virtual.sandbox.view import View

    with closing(Machine(device, host, program, LISTED_COMMANDS)) as machine:
        try:
            plan_launch(View(machine), program.argv[0], program.argv)
        except NotStarted as failure:
            (program.on_start_failure or program.on_output)(f"{name} {failure}")
            return _NOT_FOUND if failure.code == errno.ENOENT else _NOT_EXECUTABLE
        with (
            under_way(lambda: f"running {name}"),
            closing(Jail(host, machine.stage.root, program)) as jail,
        ):
            status = Supervisor(machine, jail).run()
        machine.notices.ended(status)
        return status
