"""Starting bubblewrap, with its system calls and those of all its children sent to us."""

import contextlib
import os
import resource
import signal
import socket
from pathlib import Path
from typing import NoReturn

from edify.text import to_bytes, to_text
from updater.base.sizes import KIB
from updater.device.program import Program
from updater.device.virtual.sandbox import seccomp
from updater.device.virtual.sandbox.host import Host, NoSandbox
from updater.device.virtual.sandbox.limits import MAX_MEMORY, MAX_OPEN_FILES
from updater.device.virtual.sandbox.stage import BUSYBOX
from updater.errors import describe

_ENVIRONMENT = {
    "PATH": "/sbin:/system/bin",
    "HOME": "/",
    "TMPDIR": "/tmp",
    "ANDROID_ROOT": "/system",
    "ANDROID_DATA": "/data",
    "EXTERNAL_STORAGE": "/sdcard",
}
_ISOLATION = (
    *("--unshare-all", "--unshare-user", "--uid", "0", "--gid", "0", "--cap-drop", "ALL"),
    *("--hostname", "localhost", "--new-session", "--die-with-parent", "--chdir", "/"),
)


class Jail:
    """This is a running bubblewrap. Closing it ends every process inside."""

    def __init__(self, host: Host, root: Path, program: Program) -> None:
        if os.statvfs(root).f_flag & os.ST_NOEXEC:
            raise NoSandbox("the device's folder is on a file system mounted noexec; move it")
        _require_process_handles()
        self.output, output_end = os.pipe()
        ours, theirs = socket.socketpair()
        # Not subprocess: that waits for an exec which is itself waiting for our answer.
        self.pid = os.fork()
        if self.pid == 0:
            _become_bwrap(host, root, program, output_end, theirs)
        os.close(output_end)
        theirs.close()
        self.ended = seccomp.process_handle(self.pid)
        self._status: int | None = None
        with ours:
            received = socket.recv_fds(ours, 1, 1)[1]
        if not received:
            cause = f"the kernel refuses a seccomp listener ({to_text(os.read(self.output, KIB))})"
            self._stop()
            raise NoSandbox(cause)
        self.listener = seccomp.Listener(received[0])

    def wait(self) -> int:
        if self._status is None:
            self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self._status

    def close(self) -> None:
        self._stop()
        self.listener.close()

    def _stop(self) -> None:
        if self._status is None:
            os.kill(self.pid, signal.SIGKILL)
            self.wait()
        os.close(self.output)
        os.close(self.ended)


def _require_process_handles() -> None:
    try:
        os.close(seccomp.process_handle(os.getpid()))
    except OSError as error:
        cause = f"this system refuses pidfd_open ({error.strerror}), as some containers do"
        raise NoSandbox(cause) from error


def _become_bwrap(
    host: Host, root: Path, program: Program, output: int, parent: socket.socket
) -> NoReturn:
    try:
        rules = seccomp.memory_file(inheritable=True)
        os.pwrite(rules, seccomp.only_known(host.abi), 0)
        _set_up_process(output, [rules, parent.fileno()], program.status_fd)
        mounts = "--ro-bind", str(root), "/", "--ro-bind", host.busybox, BUSYBOX
        argv = ["bwrap", *_ISOLATION, *mounts, "--seccomp", str(rules), "--", *program.argv]
        listener = seccomp.start_notifying(host.abi)
        socket.send_fds(parent, [b"."], [listener])
        os.close(listener)  # or the exec would wait for ever, should the parent die now
        os.execve(host.bwrap, argv, {**_ENVIRONMENT, **program.environment})
    except OSError as error:
        os.write(output, to_bytes(describe(error)))
    finally:
        os._exit(1)


def _set_up_process(output: int, needed: list[int], status_fd: int | None) -> None:
    os.setsid()
    os.umask(0o022)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(output, 1)
    os.dup2(output, 2)
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if descriptor > 2 and descriptor not in needed:
            with contextlib.suppress(OSError):  # that of the listing itself
                os.set_inheritable(descriptor, descriptor == status_fd)
    for ignored_by_python in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(ignored_by_python, signal.SIG_DFL)
    _limit(resource.RLIMIT_CORE, 0)
    _limit(resource.RLIMIT_NOFILE, MAX_OPEN_FILES)
    _limit(resource.RLIMIT_DATA, MAX_MEMORY)


def _limit(kind: int, most: int) -> None:
    ceiling = resource.getrlimit(kind)[1]
    most = most if ceiling == resource.RLIM_INFINITY else min(most, ceiling)
    resource.setrlimit(kind, (most, most))
