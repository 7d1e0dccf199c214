"""What the sandbox needs of this machine, and which compiled programs can run in it."""

import os
import platform
import posixpath
import re
import shutil
import struct
from dataclasses import dataclass
from typing import BinaryIO

from edify.text import to_text
from updater.base.elf import elf_architecture, host_architectures
from updater.device.program import SandboxRefusal
from updater.device.remarks import RemarkKind
from updater.device.virtual.namespace import MAX_PATH
from updater.device.virtual.sandbox.abi import Abi, host_abi

_OLDEST_KERNEL = 5, 9  # SECCOMP_IOCTL_NOTIF_ADDFD
_ELF_HEADER = struct.Struct("<4xB27xQ14xHH6x")
_SEGMENT = struct.Struct("<I4xQ")  # its type and its offset
_ELF_64_BIT, _PT_INTERP = 2, 3
_MAX_SEGMENTS = 128


@dataclass(frozen=True)
class Host:
    abi: Abi
    bwrap: str
    busybox: str


def find_host(program: str) -> Host:
    abi = host_abi()
    release = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    if abi is None or release < _OLDEST_KERNEL:
        raise no_sandbox(
            program,
            "it needs Linux 5.9 or later on x86-64 or AArch64, and this is "
            f"{platform.system()} {platform.release()} on {platform.machine()}",
        )
    bwrap = shutil.which("bwrap")
    if bwrap is None:
        raise no_sandbox(program, "bwrap is not installed (Debian: bubblewrap)")
    for busybox in filter(None, map(shutil.which, ("busybox", "busybox.static", "busybox-static"))):
        with open(busybox, "rb") as file:
            if file.read(4) == b"\x7fELF" and not (why_foreign(file) or dynamic_linker(file)):
                return Host(abi, os.path.abspath(bwrap), os.path.realpath(busybox))
    raise no_sandbox(program, "no static busybox is installed (Debian: busybox-static)")


def no_sandbox(program: str, cause: str) -> SandboxRefusal:
    return SandboxRefusal(
        f"there is no sandbox to run {program} in: {cause}", RemarkKind.MISSING_SANDBOX, program
    )


def why_foreign(elf: BinaryIO) -> str | None:
    """Why an ELF program that a phone might run cannot run on this CPU."""
    header = _read(elf, 0, _ELF_HEADER.size)
    built_for, own = elf_architecture(header), host_architectures()[0]
    if built_for != own or _ELF_HEADER.unpack(header)[0] != _ELF_64_BIT:
        return f"is a program for another CPU: it is built for {built_for}, and this is {own}"
    return None


def dynamic_linker(elf: BinaryIO) -> str | None:
    """The path of the one that a 64-bit program asks for. None for a static program."""
    _, table, entry_size, count = _ELF_HEADER.unpack(_read(elf, 0, _ELF_HEADER.size))
    for index in range(min(count, _MAX_SEGMENTS)):
        kind, offset = _SEGMENT.unpack(_read(elf, table + index * entry_size, _SEGMENT.size))
        if kind == _PT_INTERP:
            return posixpath.join("/", to_text(_read(elf, offset, MAX_PATH).partition(b"\0")[0]))
    return None


def _read(file: BinaryIO, offset: int, length: int) -> bytes:
    """Past the end there are zeros."""
    inside = offset < os.fstat(file.fileno()).st_size
    return (os.pread(file.fileno(), length, offset) if inside else b"").ljust(length, b"\0")
