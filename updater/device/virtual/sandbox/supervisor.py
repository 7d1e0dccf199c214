"""The loop that answers a sandbox's system calls and passes on its output, until it ends."""

import contextlib
import errno
import os
import select
import shlex

from edify.text import printable
from updater.base.activity import under_way
from updater.base.sizes import MIB
from updater.device.program import CannotRunProgramError, ProgramStoppedError
from updater.device.virtual.sandbox.calls import HANDLERS, WRITES
from updater.device.virtual.sandbox.fifos import AnswerLater
from updater.device.virtual.sandbox.host import NoSandbox
from updater.device.virtual.sandbox.jail import Jail
from updater.device.virtual.sandbox.limits import CHECK_SECONDS, Use
from updater.device.virtual.sandbox.machine import Machine
from updater.device.virtual.sandbox.seccomp import SystemCall
from updater.device.virtual.sandbox.view import Caller
from updater.errors import MissingToolError, UpdaterError
from updater.pipe import LineSplitter

_KILLED_BY = 128  # bubblewrap exits with this plus the signal, as a shell does
_LONGEST_COMMAND = 200


class Supervisor:
    def __init__(self, machine: Machine, jail: Jail) -> None:
        self._machine = machine
        self._jail = jail
        self._lines = LineSplitter()
        self._bwrap_pids: set[int] = set()
        self._bwrap_output: list[str] = []
        self._program_pid: int | None = None
        self._pid_namespace: str | None = None
        self._has_exited = False  # rather than been killed
        os.set_blocking(jail.output, False)

    def run(self) -> int:
        try:
            self._serve()
        finally:
            self._pass_output()
            self._show(self._lines.feed(b""))
        status = self._jail.wait()
        if self._program_pid is None:
            said = " ".join(self._bwrap_output) or f"bwrap ended with status {status}"
            cause = f"bubblewrap cannot start; this system may refuse user namespaces ({said})"
            raise NoSandbox(cause)
        return status if self._has_exited or status <= _KILLED_BY else _KILLED_BY - status

    def _serve(self) -> None:
        jail, poller = self._jail, select.poll()
        for descriptor in jail.output, jail.listener.descriptor, jail.ended:
            poller.register(descriptor, select.POLLIN)
        while True:
            for descriptor, events in poller.poll(CHECK_SECONDS * 1000):
                if descriptor == jail.ended:
                    return
                if not events & select.POLLIN:
                    poller.unregister(descriptor)
                elif descriptor == jail.output:
                    self._pass_output()
                else:
                    self._answer_next()
            self._machine.fifos.answer_waiting()
            self._machine.keypad.answer_waiting()
            self._machine.budget.check(self._pid_namespace)

    def _answer_next(self) -> None:
        try:
            request = SystemCall(self._jail.listener)
        except FileNotFoundError:
            return
        try:
            result = self._result(request)
        except AnswerLater:
            return
        except OSError as error:
            result = -(error.errno or errno.EIO)
        except (CannotRunProgramError, MissingToolError, ProgramStoppedError):
            request.close()  # unanswered: the program must not go on to act on a failure
            raise
        except UpdaterError as error:
            self._machine.notices.note(str(error))
            result = -errno.EIO
        request.answer(result)
        if self._machine.notices.new_notes:
            self._pass_output()

    def _result(self, request: SystemCall) -> int | None:
        name = self._machine.host.abi.answered[request.number]
        if self._program_pid is None:
            self._watch_start(name, request)
        if request.pid in self._bwrap_pids:
            return None
        self._has_exited |= name == "exit_group" and request.pid == self._program_pid
        caller = Caller(self._machine, request)
        if name not in WRITES:
            self._machine.open_files.end_writing()
        self._machine.swaps.undo(request)
        if (handler := HANDLERS.get(name)) is None:
            self._machine.notices.unsupported(name, f"the system call {name}")
            return -errno.ENOSYS
        with under_way(lambda: _command_of(caller)):
            return handler(caller, *request.arguments[: handler.__code__.co_argcount - 1])

    def _watch_start(self, name: str, request: SystemCall) -> None:
        """Until one of its children starts the program, every call is bubblewrap's own."""
        self._bwrap_pids.add(request.pid)
        if name != "execve" or request.pid == self._jail.pid:
            return
        try:
            path = request.text(request.arguments[0])
            request.descriptor(1)
        except OSError as error:
            cause = f"this system lets no process look into its own children ({error.strerror})"
            raise NoSandbox(f"{cause}; see kernel.yama.ptrace_scope") from error
        if path == self._machine.program.argv[0]:
            self._pid_namespace = os.readlink(f"/proc/{request.pid}/ns/pid")
            self._program_pid = request.pid
            self._bwrap_pids.remove(request.pid)

    def _pass_output(self) -> None:
        with contextlib.suppress(BlockingIOError):
            if chunk := os.read(self._jail.output, MIB):
                self._machine.budget.spend(Use.OUTPUT, len(chunk))
                self._show(self._lines.feed(chunk))
        self._show(self._machine.notices.new_notes)
        self._machine.notices.new_notes.clear()

    def _show(self, lines: list[str]) -> None:
        if self._program_pid is None:
            self._bwrap_output += lines
        else:
            for line in lines:
                self._machine.program.on_output(line)


def _command_of(caller: Caller) -> str:
    with contextlib.suppress(OSError):  # killed meanwhile
        return printable(shlex.join(caller.process.argv)[:_LONGEST_COMMAND])
    return ""
