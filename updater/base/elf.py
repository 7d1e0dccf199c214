"""Which CPU a compiled program is for."""

import platform

ELF_MAGIC = b"\x7fELF"

_MACHINES = {3: "x86", 8: "MIPS", 40: "ARM", 62: "x86-64", 183: "AArch64", 243: "RISC-V"}
_RUNS_ON = {
    "x86_64": ("x86-64", "x86"),
    "amd64": ("x86-64", "x86"),
    "i686": ("x86",),
    "i386": ("x86",),
    "aarch64": ("AArch64", "ARM"),
    "arm64": ("AArch64",),
    "riscv64": ("RISC-V",),
}


def elf_architecture(header: bytes) -> str | None:
    """Names the CPU of an ELF file, or returns None for any other file."""
    if not header.startswith(ELF_MAGIC) or len(header) < 20:
        return None
    machine = int.from_bytes(header[18:20], "big" if header[5] == 2 else "little")
    return _MACHINES.get(machine, f"ELF machine {machine}")


def host_architectures() -> tuple[str, ...]:
    """Lists the architectures that this machine runs, its own first."""
    machine = platform.machine().lower()
    families = {"armv": ("ARM",), "mips": ("MIPS",)}
    return _RUNS_ON.get(machine) or families.get(machine[:4], (machine,))
