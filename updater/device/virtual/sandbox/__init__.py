"""Runs a package's programs as a recovery would, with nothing of the host in reach.

Bubblewrap gives the program its own user, processes, network and an almost empty, read-only root.
A seccomp filter then sends each system call that concerns a file to this process, which answers it
from the virtual device. So nothing is copied in or out: a run costs what it touches, owners and
mounts are the device's own, and each change passes through the store as it is made.
A program for another CPU runs under qemu-user, inside the same sandbox and the same filter.
"""

import errno
import posixpath
from contextlib import closing
from dataclasses import replace

from edify.text import printable
from updater.base.activity import under_way
from updater.device.program import Program, SandboxRefusal
from updater.device.virtual.folder_device import FolderDevice
from updater.device.virtual.sandbox.host import find_host

_NOT_FOUND, _NOT_EXECUTABLE = 127, 126


def run_in_sandbox(device: FolderDevice, program: Program) -> int:
    """Returns the exit status, or minus the signal. 127 if there is no such program."""
    try:
        return _run(device, program)
    except SandboxRefusal as refusal:
        program.on_remark(refusal.remark)
        raise


def _run(device: FolderDevice, program: Program) -> int:
    argv = [word.partition("\0")[0] for word in program.argv]  # as C would see them
    argv[0] = posixpath.join("/", argv[0])  # there is no search of PATH
    program, name = replace(program, argv=argv), printable(argv[0])
    host = find_host(name)

    # These need Linux even to be imported.
    from updater.device.virtual.sandbox.jail import Jail
    from updater.device.virtual.sandbox.loader import NotStarted, plan_launch
    from updater.device.virtual.sandbox.machine import Machine
    from updater.device.virtual.sandbox.supervisor import Supervisor
    from updater.device.virtual.sandbox.tools import LISTED_COMMANDS
    from updater.device.virtual.sandbox.view import View

    with closing(Machine(device, host, program, LISTED_COMMANDS)) as machine:
        try:
            plan_launch(View(machine), argv[0], argv)
        except NotStarted as failure:
            (program.on_start_failure or program.on_output)(f"{name} {failure}")
            return _NOT_FOUND if failure.code == errno.ENOENT else _NOT_EXECUTABLE
        with (
            under_way(lambda: f"running {name}"),
            closing(Jail(host, machine.stage.root, program)) as jail,
        ):
            status = Supervisor(machine, jail).run()
        machine.findings.ended(status)
        return status
