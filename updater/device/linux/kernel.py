"""Makes the system calls that `os` lacks: mount, umount and reboot."""

import ctypes
import functools
import os

from updater.base.elf import elf_architecture

_MNT_DETACH = 2
_REBOOT_MAGIC = 0xFEE1DEAD, 0x28121969
_RESTART, _RESTART_WITH_TARGET, _POWER_OFF = 0x01234567, 0xA1B2C3D4, 0x4321FEDC
# libc's reboot() takes no target, so that call goes by its number.
_SYS_REBOOT = {"x86": 88, "ARM": 88, "x86-64": 169, "AArch64": 142, "RISC-V": 142}


def mount(source: str, target: str, fs_type: str, flags: int, data: str = "") -> None:
    texts = map(os.fsencode, (source, target, fs_type))
    _check(_libc().mount(*texts, ctypes.c_ulong(flags), os.fsencode(data)), target)


def unmount(target: str) -> None:
    _check(_libc().umount2(os.fsencode(target), 0), target)


def detach(target: str) -> None:
    """Takes a mount out of sight. It ends when the last file on it is closed."""
    _check(_libc().umount2(os.fsencode(target), _MNT_DETACH), target)


def restart(target: str) -> None:
    with open("/proc/self/exe", "rb") as program:  # its ABI need not be the kernel's own
        number = _SYS_REBOOT.get(elf_architecture(program.read(20)) or "")
    if target and number:
        numbers = map(ctypes.c_ulong, (number, *_REBOOT_MAGIC, _RESTART_WITH_TARGET))
        _check(_libc().syscall(*numbers, os.fsencode(target)), "reboot")
    else:
        _check(_libc().reboot(_RESTART), "reboot")


def power_off() -> None:
    _check(_libc().reboot(_POWER_OFF), "power off")


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def _check(result: int, subject: str) -> None:
    if result != 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), subject)
