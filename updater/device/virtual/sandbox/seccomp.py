"""Seccomp filters, and the kernel's channel for answering another process's system calls.

See seccomp_unotify(2). A call that is let through is read again by the kernel, and may have changed
by then, so nothing here decides what is safe: that is the work of the jail and of `only_known`.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import struct
from collections.abc import Iterable
from pathlib import Path

from edify.text import to_text
from updater.device.files import os_error
from updater.device.virtual.namespace import MAX_PATH
from updater.device.virtual.sandbox.abi import Abi, signed

_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_NUMBER_AT, _ARCH_AT = 0, 4
_KILL, _FAIL, _NOTIFY, _ALLOW = 0x80000000, 0x00050000, 0x7FC00000, 0x7FFF0000
_SET_NO_NEW_PRIVS, _SET_MODE_FILTER, _PIDFD_OPEN, _PIDFD_GETFD = 38, 1, 434, 438
_NEW_LISTENER, _WAIT_KILLABLE = 1 << 3, 1 << 5
_RECEIVE, _SEND, _IS_VALID, _ADD_FD = 0xC0502100, 0xC0182101, 0x40082102, 0x40182103
_SET_FLAGS, _WAKE_ON_THIS_CPU = 0x40082104, 1
_NOTIFICATION = struct.Struct("=QI4xi12x6Q")
_RESPONSE = struct.Struct("=QqiI")
_PAGE = 4096

_libc = ctypes.CDLL(None, use_errno=True)


def only_known(abi: Abi) -> bytes:
    """A filter under which there are no sockets, no tracing and no other ways to a file."""
    return _filter(abi, [*abi.harmless, *abi.answered], _ALLOW, _FAIL | errno.ENOSYS)


def start_notifying(abi: Abi) -> int:
    """From now on this process and its children wait for answers. Returns where to give them."""
    code = _filter(abi, abi.answered, _NOTIFY, _ALLOW)
    buffer = ctypes.create_string_buffer(code)
    program = struct.pack("HP", len(code) // 8, ctypes.addressof(buffer))
    _libc.prctl(_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    try:
        return _syscall(abi.seccomp, _SET_MODE_FILTER, _NEW_LISTENER | _WAIT_KILLABLE, program)
    except OSError:  # the second flag came with Linux 5.19
        return _syscall(abi.seccomp, _SET_MODE_FILTER, _NEW_LISTENER, program)


def prefer_quick_wakeups(listener: int) -> None:
    with contextlib.suppress(OSError):  # Linux 6.6
        fcntl.ioctl(listener, _SET_FLAGS, _WAKE_ON_THIS_CPU)


def process_handle(pid: int) -> int:
    """os.pidfd_open, which portable builds of Python leave out."""
    return _syscall(_PIDFD_OPEN, pid, 0)


def memory_file(inheritable: bool = False) -> int:
    """os.memfd_create, likewise."""
    return _checked(_libc.memfd_create(b"sandbox", not inheritable))


class Request:
    """One system call, whose thread waits for the answer."""

    def __init__(self, listener: int) -> None:
        """Raises FileNotFoundError if the caller was interrupted meanwhile."""
        buffer = bytearray(_NOTIFICATION.size)
        fcntl.ioctl(listener, _RECEIVE, buffer)
        self._listener = listener
        self._id: int
        self.pid: int
        self.number: int
        self._id, self.pid, self.number, *self.arguments = _NOTIFICATION.unpack(buffer)
        self._opened: list[int] = []
        self._memory: int | None = None

    def answer(self, result: int | None) -> None:
        """A value, minus an errno, or None to let the kernel carry the call out."""
        value = result or 0
        response = _RESPONSE.pack(self._id, max(value, 0), min(value, 0), result is None)
        try:
            fcntl.ioctl(self._listener, _SEND, response)
        except FileNotFoundError:
            pass  # killed meanwhile
        finally:
            self.close()

    def close(self) -> None:
        while self._opened:
            os.close(self._opened.pop())

    def read(self, address: int, length: int) -> bytes:
        data = os.pread(self._open_memory(address), length, address)
        if len(data) < length:
            raise os_error(errno.EFAULT, "")
        return data

    def write(self, address: int, data: bytes) -> None:
        os.pwrite(self._open_memory(address), data, address)

    def pointer(self, address: int) -> int:
        return int.from_bytes(self.read(address, 8), "little")

    def text(self, address: int) -> str:
        data = b""
        while b"\0" not in data:
            if len(data) > MAX_PATH:
                raise os_error(errno.ENAMETOOLONG, "")
            position = address + len(data)
            data += self.read(position, _PAGE - position % _PAGE)
        return to_text(data[: data.index(0)])

    def descriptor(self, number: int) -> int:
        """One of the caller's open files, position and all. It is ours until the answer."""
        try:
            process = process_handle(self.pid)
        except OSError:  # a thread other than the first
            process = process_handle(int(self.status("Tgid")))
        self._opened.append(process)
        self._require_waiting()
        self._opened.append(_syscall(_PIDFD_GETFD, process, signed(number), 0))
        return self._opened[-1]

    def give(self, descriptor: int, close_on_exec: bool) -> int:
        """Moves a descriptor of ours to the caller, and returns its number there."""
        self._opened.append(descriptor)
        order = struct.pack("=Q4I", self._id, 0, descriptor, 0, os.O_CLOEXEC * close_on_exec)
        number: int = fcntl.ioctl(self._listener, _ADD_FD, bytearray(order))
        return number

    def folder(self) -> str:
        """The caller's working directory, as it would spell it."""
        return os.readlink(f"/proc/{self.pid}/cwd").removesuffix(" (deleted)")

    def command_line(self) -> list[str]:
        return to_text(Path(f"/proc/{self.pid}/cmdline").read_bytes()).split("\0")[:-1]

    def status(self, field: str) -> str:
        report = Path(f"/proc/{self.pid}/status").read_bytes()
        return report.partition(f"\n{field}:\t".encode())[2].partition(b"\n")[0].decode()

    def _open_memory(self, address: int) -> int:
        if not 0 < address < 1 << 62:
            raise os_error(errno.EFAULT, "")
        if self._memory is None:
            self._opened.append(os.open(f"/proc/{self.pid}/mem", os.O_RDWR))
            self._require_waiting()
            self._memory = self._opened[-1]
        return self._memory

    def _require_waiting(self) -> None:
        """Otherwise the pid may have passed to a process that is none of ours."""
        fcntl.ioctl(self._listener, _IS_VALID, self._id.to_bytes(8, "little"))


def _filter(abi: Abi, numbers: Iterable[int], action: int, otherwise: int) -> bytes:
    listed = list(numbers)
    steps = [
        (_LOAD, 0, 0, _ARCH_AT),
        (_JUMP_IF_EQUAL, 1, 0, abi.audit_arch),
        (_RETURN, 0, 0, _KILL),
        (_LOAD, 0, 0, _NUMBER_AT),
        *((_JUMP_IF_EQUAL, len(listed) - at, 0, number) for at, number in enumerate(listed)),
        (_RETURN, 0, 0, otherwise),
        (_RETURN, 0, 0, action),
    ]
    return b"".join(struct.pack("=HBBI", *step) for step in steps)


def _syscall(*arguments: int | bytes) -> int:
    words = [ctypes.c_long(each) if isinstance(each, int) else each for each in arguments]
    return _checked(_libc.syscall(*words))


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
