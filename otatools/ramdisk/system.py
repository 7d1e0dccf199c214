"""A System is where a ramdisk's programs and Python come from. This machine is one."""

import importlib.util
import os
import re
import subprocess
import sys
import sysconfig
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Protocol

from otatools.ramdisk.requirements import dependency_modules
from updater.base.elf import host_architectures
from updater.images.host_tools import find_tool

_LDD_LINE = re.compile(r"^\s+(?:(\S+) => )?(/.*) \(0x\w+\)$", re.MULTILINE)


class System(Protocol):
    architectures: Sequence[str]  # the ELF machines that it runs, its own first
    lacking_a_library: str  # how a complaint ends
    python: Path
    compiler: str  # a Python of the same version that runs here

    def program(self, name: str, purpose: str, debian_package: str) -> Path:
        """Raises MissingToolError."""

    def applets(self, busybox: Path) -> list[str]: ...

    def libraries(self, programs: Sequence[Path], also: Sequence[str]) -> Mapping[str, Path]:
        """Finds, by name, at least what is installed of `also` and of the programs' needs."""

    def python_modules(self) -> Iterable[Path]:
        """Lists the top-level files and folders of the standard library and our dependencies."""


class ThisMachine:
    lacking_a_library = "which is not installed"

    def __init__(self) -> None:
        self.architectures: Sequence[str] = host_architectures()
        self.python = Path(sys.executable).resolve()
        self.compiler = sys.executable

    def program(self, name: str, purpose: str, debian_package: str) -> Path:
        return Path(find_tool(name, purpose, debian_package))

    def applets(self, busybox: Path) -> list[str]:
        return subprocess.run([busybox, "--list"], capture_output=True, text=True).stdout.split()

    def libraries(self, programs: Sequence[Path], also: Sequence[str]) -> Mapping[str, Path]:
        listing = subprocess.run(
            [find_tool("ldd", "Building a ramdisk", "libc-bin"), *programs],
            env={**os.environ, "LC_ALL": "C", "LD_PRELOAD": " ".join(also)},
            capture_output=True,
        ).stdout
        found = _LDD_LINE.findall(os.fsdecode(listing))
        return {os.path.basename(name or place): Path(place) for name, place in found}

    def python_modules(self) -> Iterable[Path]:
        extensions = [folder for folder in sys.path if folder.endswith("/lib-dynload")]
        for folder in sysconfig.get_path("stdlib"), *extensions:
            yield from sorted(Path(folder).iterdir())
        for name in sorted(dependency_modules()):
            yield from places_of(name)


def places_of(module: str) -> list[Path]:
    """Finds it as `import` would, so it makes no difference how it was installed."""
    spec = importlib.util.find_spec(module)
    return [*map(Path, spec.submodule_search_locations or [str(spec.origin)])] if spec else []
