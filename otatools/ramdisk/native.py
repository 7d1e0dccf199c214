"""Adds compiled programs to a ramdisk, with the shared libraries that they load."""

import os
from collections.abc import Sequence
from pathlib import Path

from otatools.ramdisk.archive import Ramdisk
from otatools.ramdisk.elf import Elf
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.system import System
from updater.base.elf import DAMAGE, ELF_MAGIC

LIBRARIES = "/usr/lib"


class NativeFiles:
    def __init__(self, ramdisk: Ramdisk, system: System) -> None:
        self._ramdisk = ramdisk
        self._system = system
        self._sources: list[Path] = []
        self._wanted: dict[str, Path] = {}  # each library, and one file that needs it

    def add(self, path: str, source: Path, data: bytes | None = None) -> None:
        """`data` is an edited copy of the source."""
        self._copy(path, source, data or source.read_bytes())
        self._sources.append(source)

    def add_libraries(self, if_installed: Sequence[str]) -> None:
        """Adds those that the added files need. `if_installed` are loaded later, by name."""
        installed = self._system.libraries(self._sources, if_installed)
        self._wanted |= {name: installed[name] for name in if_installed if name in installed}
        # libc asks by name for the dynamic linker, which is there by its path.
        done = {os.path.basename(name) for name in self._wanted if name.startswith("/")}
        while name := min(self._wanted.keys() - done, default=None):
            done.add(name)
            source = installed.get(name) or installed.get(os.path.basename(name))
            if source is None:
                raise RamdiskError(
                    f"{self._wanted[name].name} needs {name}, {self._system.lacking_a_library}"
                )
            self._copy(os.path.join(LIBRARIES, name), source, source.read_bytes())

    def _copy(self, path: str, source: Path, data: bytes) -> None:
        if data.startswith(ELF_MAGIC):
            try:
                program = Elf(data)
                self._wanted |= dict.fromkeys(program.needs(), source)
                data = program.stripped()
            except DAMAGE as error:
                raise RamdiskError(f"{source} is a damaged ELF file") from error
        self._ramdisk.add_file(path, data, 0o755)
