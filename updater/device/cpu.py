"""The device's CPU and kernel, as its properties state them."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from updater.releases import release_of

# By the start of an Android ABI's name: what `uname -m` says, and the programs that run.
_ABIS = {
    "arm64": ("aarch64", ("AArch64", "ARM")),
    "armeabi": ("armv7l", ("ARM",)),
    "x86_64": ("x86_64", ("x86-64", "x86")),
    "x86": ("i686", ("x86",)),
    "riscv64": ("riscv64", ("RISC-V",)),
    "mips": ("mips", ("MIPS",)),
}
_KERNEL_SINCE = {14: "5.15.0", 12: "5.10.0", 11: "4.19.0", 9: "4.9.0", 7: "3.18.0", 0: "3.4.0"}


@dataclass(frozen=True)
class Cpu:
    machine: str
    architectures: tuple[str, ...]  # none for a device that states none: it tries any program
    kernel: str

    @classmethod
    def of(cls, properties: Mapping[str, str]) -> Self:
        listed = _known(properties.get("ro.product.cpu.abilist", ""))
        main = _known(properties.get("ro.product.cpu.abi", "")) or listed
        kernel = properties.get("ro.kernel.version") or _usual_kernel(properties)
        if not main:
            return cls(platform.machine(), (), kernel)
        machine, family = main[0]
        # A 64-bit phone runs 32-bit programs too, unless its list leaves them out.
        stated = (family[0], *(each[0] for _, each in listed)) if listed else family
        return cls(machine, tuple(dict.fromkeys(stated)), kernel)

    @property
    def is_64_bit(self) -> bool:
        return "64" in self.machine

    def runs(self, architecture: str) -> bool:
        return not self.architectures or architecture in self.architectures


def _known(abis: str) -> list[tuple[str, tuple[str, ...]]]:
    starts = (next(filter(abi.strip().startswith, _ABIS), None) for abi in abis.split(","))
    return [_ABIS[start] for start in starts if start]


def _usual_kernel(properties: Mapping[str, str]) -> str:
    android = release_of(properties) or 9
    return next(kernel for since, kernel in _KERNEL_SINCE.items() if android >= since)
