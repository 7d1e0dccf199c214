"""What the sandbox must know of a compiled program."""

import mmap
import posixpath
from contextlib import suppress
from dataclasses import dataclass

from updater.base.elf import DAMAGE, PT_LOAD, ElfHeaders, elf_architecture, host_architectures
from updater.device.virtual.sandbox.properties import WORKSPACE_VARIABLE

KEYCHECK = "keycheck"
TLS_ADDRESS = 0xFFFF0FF0  # where bionic for the oldest ARM CPUs reads its thread pointer

_MULTI_CALL_TEXTS = (b"BusyBox v", b"applet not found"), (b"toybox", b"Unknown command")
# Thumb code that returns 42 or 21, as the first build of keycheck does. Later ones return 41.
_FIRST_KEYCHECK = bytes.fromhex("2a2000e01520")


@dataclass(frozen=True)
class Executable:
    architecture: str
    is_64_bit: bool
    has_code: bool
    linker: str | None  # None for a static program
    is_multi_call: bool  # a busybox or a toybox
    has_old_bionic: bool
    reads_tls_from_memory: bool
    volume_down_status: int  # if it is a keycheck

    @property
    def is_native(self) -> bool:
        return self.is_64_bit and self.architecture == host_architectures()[0]


def read_executable(data: bytes | mmap.mmap) -> Executable | None:
    """Returns None for a file that is not ELF."""

    def contains(*texts: bytes) -> bool:
        return all(data.find(text, 0) >= 0 for text in texts)

    if (architecture := elf_architecture(data[:64])) is None:
        return None
    has_code, linker = False, None
    with suppress(*DAMAGE):
        headers = ElfHeaders(data)
        has_code = any(segment.kind == PT_LOAD for segment in headers.segments)
        linker = None if headers.linker is None else posixpath.join("/", headers.linker)
    return Executable(
        architecture,
        data[4] == 2,
        has_code,
        linker,
        any(contains(*texts) for texts in _MULTI_CALL_TEXTS),
        contains(WORKSPACE_VARIABLE.encode()),
        architecture == "ARM" and contains(TLS_ADDRESS.to_bytes(4, "little")),
        21 if contains(_FIRST_KEYCHECK) else 41,
    )


def is_keycheck(path: str) -> bool:
    """That program asks the keys' driver, which no emulator passes on, so the sandbox answers."""
    return KEYCHECK in posixpath.basename(path)
