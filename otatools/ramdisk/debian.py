"""Takes a ramdisk's programs from Debian's packages for some CPU. None of them is run."""

import itertools
import platform
import re
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from otatools.ramdisk.downloads import Downloads
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.requirements import DEVICE_PACKAGES, dependencies, device_requirements
from otatools.ramdisk.system import places_of
from updater.errors import MissingToolError


class Architecture(NamedTuple):
    elf: str
    triplet: str
    wheel: str


ARCHITECTURES = {
    "arm64": Architecture("AArch64", "aarch64-linux-gnu", "aarch64"),
    "armhf": Architecture("ARM", "arm-linux-gnueabihf", "armv7l"),
    "amd64": Architecture("x86-64", "x86_64-linux-gnu", "x86_64"),
}

_PACKAGES = "busybox-static dosfstools e2fsprogs f2fs-tools liblz4-1 libstdc++6 python3"
_PROGRAM_FOLDERS = ("usr/sbin", "usr/bin", "sbin", "bin")
_OLDEST_GLIBC = 17


class DebianSystem:
    lacking_a_library = "which none of the packages has; name the one that does with --package"

    def __init__(self, architecture: str, packages: Sequence[str], downloads: Downloads) -> None:
        self._cpu = ARCHITECTURES[architecture]
        self.architectures: Sequence[str] = (self._cpu.elf,)
        self._root = downloads.packages([*_PACKAGES.split(), *packages])
        self.python = (self._root / "usr/bin/python3").resolve()
        version = self.python.name.removeprefix("python")
        self.compiler = _python_here(version)
        ours = [place for name in DEVICE_PACKAGES for place in places_of(name)]
        pins = [f"{one.name}=={one.version}" for one in dependencies()]
        self._site = downloads.wheels(device_requirements(ours), pins, version, self._platforms())

    def program(self, name: str, purpose: str, debian_package: str) -> Path:
        for folder in _PROGRAM_FOLDERS:
            if (path := self._root / folder / name).is_file():
                return path
        raise MissingToolError(name, purpose, debian_package)

    def applets(self, busybox: Path) -> list[str]:
        """It has their names in one sorted table, which starts with the test commands."""
        data = busybox.read_bytes()
        table = re.search(rb"\[\0\[\[\0(?:[\w.-]+\0)+", data)
        names = table[0].decode().split("\0") if table else []
        in_order = itertools.takewhile(lambda pair: pair[0] < pair[1], itertools.pairwise(names))
        return names[:1] + [name for _, name in in_order]

    def libraries(self, programs: Sequence[Path], also: Sequence[str]) -> Mapping[str, Path]:
        return self._debian_libraries() | {path.name: path for path in self._site.glob("*.libs/*")}

    def _debian_libraries(self) -> dict[str, Path]:
        triplet = self._cpu.triplet
        folders = "lib64", "lib", "usr/lib", f"lib/{triplet}", f"usr/lib/{triplet}"
        return {path.name: path for one in folders for path in self._root.glob(f"{one}/*.so*")}

    def python_modules(self) -> Iterable[Path]:
        standard = self._root / "usr/lib" / self.python.name
        for folder in standard, standard / "lib-dynload", self._site:
            yield from sorted(folder.iterdir())

    def _platforms(self) -> list[str]:
        """Lists the tags of the wheels that its C library can run."""
        libc = self._debian_libraries()["libc.so.6"].read_bytes()
        newest = max(map(int, re.findall(rb"GLIBC_2\.(\d+)", libc)))
        tags = [f"manylinux_2_{minor}" for minor in range(newest, _OLDEST_GLIBC - 1, -1)]
        return [f"{tag}_{self._cpu.wheel}" for tag in (*tags, "manylinux2014", "linux")]


def kernel_from(package: str, downloads: Downloads) -> tuple[Path, Path]:
    """Returns the image, and its lib/modules/VERSION."""
    root = downloads.kernel(package)
    for image in root.glob("boot/vmlinu[xz]-*"):
        for modules in root.glob(f"**/lib/modules/{image.name.partition('-')[2]}"):
            return image, modules
    raise RamdiskError(f"the package {package} holds no kernel; try linux-image-arm64")


def _python_here(version: str) -> str:
    """Bytecode is the same for every CPU, but not for every version."""
    if platform.python_version().startswith(f"{version}."):
        return sys.executable
    if found := shutil.which(f"python{version}", path="/usr/bin") or shutil.which(
        f"python{version}"
    ):
        return found
    raise MissingToolError(f"python{version}", "Compiling for Debian's Python", "python3")
