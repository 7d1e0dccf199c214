"""Seccomp filters, and the kernel's channel for answering another process's system calls.

See seccomp_unotify(2). A call that is let through is read again by the kernel, and may have changed
by then, so nothing here decides what is safe: that is the work of the jail and of `only_known`.
"""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import signal
import struct
from collections.abc import Iterable
from pathlib import Path

from edify.text import to_text
from updater.device.files import os_error
from updater.device.virtual.namespace import MAX_PATH
from updater.device.virtual.sandbox.abi import Abi, signed
from updater.device.virtual.sandbox.process_table import status_field

_LOAD, _AND, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x54, 0x15, 0x06
_NUMBER_AT, _ARCH_AT, _ARGUMENTS_AT = 0, 4, 16
_KILL, _FAIL, _NOTIFY, _ALLOW = 0x80000000, 0x00050000, 0x7FC00000, 0x7FFF0000
_SET_NO_NEW_PRIVS, _SET_MODE_FILTER, _PIDFD_OPEN, _PIDFD_GETFD = 38, 1, 434, 438
_NEW_LISTENER, _WAIT_KILLABLE = 1 << 3, 1 << 5
_RECEIVE, _SEND, _IS_VALID, _ADD_FD = 0xC0502100, 0xC0182101, 0x40082102, 0x40182103
_SET_FLAGS, _WAKE_ON_THIS_CPU = 0x40082104, 1
_NOTIFICATION = struct.Struct("=QI4xi12x6Q")
_RESPONSE = struct.Struct("=QqiI")
_AT_THIS_NUMBER, _SPLICE_NONBLOCK = 1, 2
_PAGE = 4096
_CALLERS_KEPT = 16
_MOST_ARGUMENTS = 200_000

_Step = tuple[int, int, int, int]

_libc = ctypes.CDLL(None, use_errno=True)


def only_known(abi: Abi) -> bytes:
    """Returns a filter under which there are no sockets, no tracing and no other ways to a file."""
    return _filter(abi, [], [*abi.harmless, *abi.answered], _ALLOW, _FAIL | errno.ENOSYS)


def start_notifying(abi: Abi) -> int:
    """Makes this process and its children wait for answers. Returns where to give them."""
    numbers = {name: number for number, name in abi.answered.items()}
    frequent = [
        *_notify_only_if(numbers["mmap"], 3, mmap.MAP_SHARED | mmap.MAP_ANONYMOUS, mmap.MAP_SHARED),
        *_notify_only_if(numbers["rt_sigaction"], 0, 0xFF, signal.SIGCHLD),
    ]
    code = _filter(abi, frequent, abi.answered, _NOTIFY, _ALLOW)
    buffer = ctypes.create_string_buffer(code)
    program = struct.pack("HP", len(code) // 8, ctypes.addressof(buffer))
    _libc.prctl(_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    try:
        return _syscall(abi.seccomp, _SET_MODE_FILTER, _NEW_LISTENER | _WAIT_KILLABLE, program)
    except OSError:  # the second flag came with Linux 5.19
        return _syscall(abi.seccomp, _SET_MODE_FILTER, _NEW_LISTENER, program)


def process_handle(pid: int) -> int:
    """Does the work of os.pidfd_open, which portable builds of Python leave out."""
    return _syscall(_PIDFD_OPEN, pid, 0)


def memory_file(inheritable: bool = False, sealable: bool = False) -> int:
    """Does the work of os.memfd_create, which portable builds of Python leave out."""
    return _checked(_libc.memfd_create(b"sandbox", (not inheritable) | sealable << 1))


def has_writer_or_data(pipe: int) -> bool:
    """Tells whether a pipe can still give data, without reading from it."""
    spare = os.pipe()
    try:
        return _checked(_libc.tee(pipe, spare[1], ctypes.c_size_t(1), _SPLICE_NONBLOCK)) > 0
    except BlockingIOError:
        return True
    finally:
        os.close(spare[0])
        os.close(spare[1])


class Listener:
    """Receives the calls. It keeps the handles of recent callers, as most call again."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.memories: dict[int, int] = {}
        self.processes: dict[int, int] = {}
        os.set_inheritable(descriptor, False)
        with contextlib.suppress(OSError):  # Linux 6.6
            fcntl.ioctl(descriptor, _SET_FLAGS, _WAKE_ON_THIS_CPU)

    def forget(self, pid: int) -> None:
        for handles in self.memories, self.processes:
            if pid in handles:
                os.close(handles.pop(pid))

    def close(self) -> None:
        for pid in {*self.memories, *self.processes}:
            self.forget(pid)
        os.close(self.descriptor)


class SystemCall:
    """This is one system call, whose thread waits for the answer."""

    def __init__(self, listener: Listener) -> None:
        """Raises FileNotFoundError if the caller was interrupted meanwhile."""
        buffer = bytearray(_NOTIFICATION.size)
        fcntl.ioctl(listener.descriptor, _RECEIVE, buffer)
        self._listener = listener
        self._id: int
        self.pid: int
        self.number: int
        self._id, self.pid, self.number, *self.arguments = _NOTIFICATION.unpack(buffer)
        self._opened: list[int] = []

    def answer(self, result: int | None) -> None:
        """Sends a value, minus an errno, or None to let the kernel carry the call out."""
        value = result or 0
        response = _RESPONSE.pack(self._id, max(value, 0), min(value, 0), result is None)
        self.close()  # first, or the caller would not be the last to hold its own pipes
        try:
            fcntl.ioctl(self._listener.descriptor, _SEND, response)
        except FileNotFoundError:
            return  # killed meanwhile

    def close(self) -> None:
        while self._opened:
            os.close(self._opened.pop())

    def is_waiting(self) -> bool:
        try:
            fcntl.ioctl(self._listener.descriptor, _IS_VALID, self._id.to_bytes(8, "little"))
        except FileNotFoundError:
            return False
        return True

    def forget_caller(self) -> None:
        """The caller is about to lose its memory, by an exec or an exit."""
        self._listener.forget(self.pid)

    def read(self, address: int, length: int) -> bytes:
        data = os.pread(self._memory(address), length, address)
        if length and not data:  # the handle was of an earlier process with this pid
            self.forget_caller()
            data = os.pread(self._memory(address), length, address)
        if len(data) < length:
            raise os_error(errno.EFAULT, "")
        return data

    def write(self, address: int, data: bytes) -> None:
        if data and not os.pwrite(self._memory(address), data, address):
            self.forget_caller()
            os.pwrite(self._memory(address), data, address)

    def pointer(self, address: int) -> int:
        return int.from_bytes(self.read(address, 8), "little")

    def pointers(self, address: int) -> list[int]:
        """Reads a table that ends with a null pointer."""
        found: list[int] = []
        while address and len(found) < _MOST_ARGUMENTS:
            length = max(min(_PAGE - address % _PAGE, 512) // 8 * 8, 8)
            for (pointer,) in struct.iter_unpack("<Q", self.read(address, length)):
                if not pointer:
                    return found
                found.append(pointer)
            address += length
        if address:
            raise os_error(errno.E2BIG, "")
        return found

    def text(self, address: int, longest: int = MAX_PATH) -> str:
        data = b""
        while b"\0" not in data:
            if len(data) > longest:
                raise os_error(errno.ENAMETOOLONG, "")
            position = address + len(data)
            data += self.read(position, _PAGE - position % _PAGE)
        return to_text(data[: data.index(0)])

    def descriptor(self, number: int) -> int:
        """Returns one of the caller's open files, position and all. It is ours until the answer."""
        try:
            copy = _syscall(_PIDFD_GETFD, self._process(), signed(number), 0)
        except OSError:  # the handle may be of an earlier process with this pid
            self.forget_caller()
            copy = _syscall(_PIDFD_GETFD, self._process(), signed(number), 0)
        self._opened.append(copy)
        return copy

    def give(self, descriptor: int, close_on_exec: bool) -> int:
        """Moves a descriptor of ours to the caller, and returns its number there."""
        self._opened.append(descriptor)
        return self._add(0, descriptor, 0, os.O_CLOEXEC * close_on_exec)

    def replace(self, number: int, descriptor: int) -> None:
        """Does dup2 in the caller, from a descriptor of ours."""
        report = Path(f"/proc/{self.pid}/fdinfo/{number}").read_bytes()
        flags = int(report.partition(b"flags:")[2].split()[0], 8)
        self._add(_AT_THIS_NUMBER, descriptor, number, flags & os.O_CLOEXEC)

    def folder(self) -> str:
        """Returns the caller's working directory, as it would spell it."""
        return os.readlink(f"/proc/{self.pid}/cwd").removesuffix(" (deleted)")

    def status(self, field: str) -> str:
        return status_field(f"/proc/{self.pid}", field)

    def _add(self, *order: int) -> int:
        packed = bytearray(struct.pack("=Q4I", self._id, *order))
        number: int = fcntl.ioctl(self._listener.descriptor, _ADD_FD, packed)
        return number

    def _memory(self, address: int) -> int:
        if not 0 < address < 1 << 62:
            raise os_error(errno.EFAULT, "")
        memories = self._listener.memories
        if self.pid not in memories:
            self._keep(memories, os.open(f"/proc/{self.pid}/mem", os.O_RDWR))
        return memories[self.pid]

    def _process(self) -> int:
        processes = self._listener.processes
        if self.pid not in processes:
            try:
                handle = process_handle(self.pid)
            except OSError:  # a thread other than the first
                handle = process_handle(int(self.status("Tgid")))
            self._keep(processes, handle)
        return processes[self.pid]

    def _keep(self, handles: dict[int, int], handle: int) -> None:
        if not self.is_waiting():  # the pid may have passed to a process that is none of ours
            os.close(handle)
            raise os_error(errno.ESRCH, "")
        if len(handles) >= _CALLERS_KEPT:
            self._listener.forget(next(iter(handles)))
        handles[self.pid] = handle


def _filter(
    abi: Abi, first: list[_Step], numbers: Iterable[int], action: int, otherwise: int
) -> bytes:
    listed = list(numbers)
    steps = [
        (_LOAD, 0, 0, _ARCH_AT),
        (_JUMP_IF_EQUAL, 1, 0, abi.audit_arch),
        (_RETURN, 0, 0, _KILL),
        (_LOAD, 0, 0, _NUMBER_AT),
        *first,
        *((_JUMP_IF_EQUAL, len(listed) - at, 0, number) for at, number in enumerate(listed)),
        (_RETURN, 0, 0, otherwise),
        (_RETURN, 0, 0, action),
    ]
    return b"".join(struct.pack("=HBBI", *step) for step in steps)


def _notify_only_if(number: int, argument: int, mask: int, value: int) -> list[_Step]:
    return [
        (_JUMP_IF_EQUAL, 0, 5, number),
        (_LOAD, 0, 0, _ARGUMENTS_AT + 8 * argument),
        (_AND, 0, 0, mask),
        (_JUMP_IF_EQUAL, 0, 1, value),
        (_RETURN, 0, 0, _NOTIFY),
        (_RETURN, 0, 0, _ALLOW),
    ]


def _syscall(*arguments: int | bytes) -> int:
    words = [ctypes.c_long(each) if isinstance(each, int) else each for each in arguments]
    return _checked(_libc.syscall(*words))


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
