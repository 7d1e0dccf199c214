"""The small program that the kernel starts in place of every other.

A supervisor cannot change the arguments of a caller's execve. So every path that is executed leads
here, and this program's only act is a second execve, whose arguments lie in its own empty memory.
The supervisor fills them in before it lets that call through. That is how an emulator is put in
front of a program, with its argv[0] intact and with no binfmt_misc.
"""

import errno
import struct
from collections.abc import Sequence

from edify.text import to_bytes
from updater.base.sizes import KIB, MIB
from updater.device.files import os_error
from updater.device.virtual.sandbox.seccomp import SystemCall

_CODE_AT = 0x400000
PATH_AT, _ARGV_AT, _ENVP_AT, _STRINGS_AT, _END = (n * MIB for n in (16, 17, 19, 21, 29))
# Both do execve(PATH_AT, _ARGV_AT, _ENVP_AT, the stack pointer), and then exit_group(126).
_X86_64 = b"".join(
    [
        b"\xbf" + struct.pack("<I", PATH_AT),  # mov edi
        b"\xbe" + struct.pack("<I", _ARGV_AT),  # mov esi
        b"\xba" + struct.pack("<I", _ENVP_AT),  # mov edx
        b"\x49\x89\xe2",  # mov r10, rsp
        b"\xb8\x3b\0\0\0\x0f\x05",  # mov eax, 59; syscall
        b"\xbf\x7e\0\0\0",  # mov edi, 126
        b"\xb8\xe7\0\0\0\x0f\x05",  # mov eax, 231; syscall
    ]
)
_AARCH64 = struct.pack(
    "<9I",
    0xD2A00000 | PATH_AT >> 11,  # movz x0, lsl 16
    0xD2A00001 | _ARGV_AT >> 11,  # movz x1, lsl 16
    0xD2A00002 | _ENVP_AT >> 11,  # movz x2, lsl 16
    0x910003E3,  # mov x3, sp
    *(0xD2801BA8, 0xD4000001),  # mov x8, 221; svc
    0xD2800FC0,  # mov x0, 126
    *(0xD2800BC8, 0xD4000001),  # mov x8, 94; svc
)
_CODE = {"x86-64": (62, _X86_64), "AArch64": (183, _AARCH64)}
_HEADER, _SEGMENT = struct.Struct("<4s3B9xHHIQQQI6H"), struct.Struct("<II6Q")
_LOAD, _READ_EXECUTE, _READ_WRITE = 1, 5, 6


def trampoline(architecture: str) -> bytes:
    machine, code = _CODE[architecture]
    start = _HEADER.size + 2 * _SEGMENT.size
    size, table = start + len(code), (_HEADER.size, _SEGMENT.size, 2, 0, 0, 0)
    header = b"\x7fELF", 2, 1, 1, 2, machine, 1, _CODE_AT + start, _HEADER.size, 0, 0, *table
    return (
        _HEADER.pack(*header)
        + _SEGMENT.pack(_LOAD, _READ_EXECUTE, 0, _CODE_AT, _CODE_AT, size, size, 64 * KIB)
        + _SEGMENT.pack(_LOAD, _READ_WRITE, 0, PATH_AT, PATH_AT, 0, _END - PATH_AT, 64 * KIB)
        + code
    )


def fill_in(
    request: SystemCall, stack: int, path: str, argv: Sequence[str], variables: Sequence[str]
) -> None:
    """Fills in a trampoline's execve. `variables` go in front of the environment that it has."""
    inherited = request.pointers(stack + 8 * (request.pointer(stack) + 2))
    strings, addresses = bytearray(), []
    for text in *argv, *variables:
        addresses.append(_STRINGS_AT + len(strings))
        strings += to_bytes(text) + b"\0"
    arguments, environment = addresses[: len(argv)], addresses[len(argv) :] + inherited
    longest_table = 8 * (max(len(arguments), len(environment)) + 1)
    if longest_table > _ENVP_AT - _ARGV_AT or len(strings) > _END - _STRINGS_AT:
        raise os_error(errno.E2BIG, path)
    request.write(PATH_AT, to_bytes(path))
    request.write(_STRINGS_AT, bytes(strings))
    for address, table in (_ARGV_AT, arguments), (_ENVP_AT, environment):
        request.write(address, struct.pack(f"<{len(table)}Q", *table))
