"""What the sandbox needs of this machine, and which compiled programs can run in it."""

import os
import platform
import re
import shutil
import struct
from dataclasses import dataclass
from typing import BinaryIO

from updater.device.program import SandboxRefusal
from updater.device.virtual.sandbox.abi import Abi, host_abi
from updater.elf import elf_architecture, host_architectures

_OLDEST_KERNEL = 5, 9  # SECCOMP_IOCTL_NOTIF_ADDFD
_ELF_HEADER = struct.Struct("<4xB27xQ14xHH6x")
_ELF_64_BIT, _PT_INTERP = 2, b"\3\0\0\0"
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
            if file.read(4) == b"\x7fELF" and not why_foreign(file):
                return Host(abi, os.path.abspath(bwrap), os.path.realpath(busybox))
    raise no_sandbox(program, "no static busybox is installed (Debian: busybox-static)")


def no_sandbox(program: str, cause: str) -> SandboxRefusal:
    return SandboxRefusal(f"there is no sandbox to run {program} in: {cause}")


def why_foreign(elf: BinaryIO) -> str | None:
    """Why an ELF program that a phone might run cannot run here."""
    header = os.pread(elf.fileno(), _ELF_HEADER.size, 0).ljust(_ELF_HEADER.size, b"\0")
    word_size, table, entry_size, count = _ELF_HEADER.unpack(header)
    built_for, own = elf_architecture(header), host_architectures()[0]
    if built_for != own or word_size != _ELF_64_BIT:
        return f"is a program for another CPU: it is built for {built_for}, and this is {own}"
    starts = (table + index * entry_size for index in range(min(count, _MAX_SEGMENTS)))
    size = os.fstat(elf.fileno()).st_size
    if any(start < size and os.pread(elf.fileno(), 4, start) == _PT_INTERP for start in starts):
        return "is linked dynamically, and a virtual device has none of a recovery's libraries"
    return None
