"""Runs a package's programs as a recovery would, with nothing of the host in reach.

Bubblewrap gives the program its own user, processes, network and an almost empty, read-only root.
A seccomp filter then sends each system call that concerns a file to this process, which answers it
from the virtual device. So nothing is copied in or out: a run costs what it touches, owners and
mounts are the device's own, and each change passes through the store as it is made.
"""

import errno
import posixpath
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from edify.text import printable
from updater.device.program import Program, SandboxRefusal
from updater.device.virtual.sandbox.host import find_host

if TYPE_CHECKING:
    from updater.device.virtual.device import VirtualDevice

_NOT_FOUND, _NOT_EXECUTABLE = 127, 126


def run_in_sandbox(device: "VirtualDevice", program: Program) -> int:
    """Returns the exit status, or minus the signal. 127 if there is no such program."""
    try:
        return _run(device, program)
    except SandboxRefusal as refusal:
        program.on_remark(refusal.remark)
        raise


def _run(device: "VirtualDevice", program: Program) -> int:
    argv = [word.partition("\0")[0] for word in program.argv]  # as C would see them
    argv[0] = posixpath.join("/", argv[0])  # there is no search of PATH
    program, name = replace(program, argv=argv), printable(argv[0])
    host = find_host(name)

    # These need Linux even to be imported.
    from updater.device.virtual.sandbox.jail import Jail
    from updater.device.virtual.sandbox.loader import NotStarted, stage_program
    from updater.device.virtual.sandbox.machine import Machine
    from updater.device.virtual.sandbox.supervisor import Supervisor
    from updater.device.virtual.sandbox.tools import COMMANDS
    from updater.device.virtual.sandbox.view import View

    with closing(Machine(device, host, program, COMMANDS)) as machine:
        try:
            stage_program(View(machine), argv[0])
        except NotStarted as failure:
            (program.on_start_failure or program.on_output)(f"{name} {failure}")
            return _NOT_FOUND if failure.code == errno.ENOENT else _NOT_EXECUTABLE
        with (
            device.store.indivisible(f"running {name}"),
            closing(Jail(host, machine.stage.root, program)) as jail,
        ):
            return Supervisor(machine, jail).run()
