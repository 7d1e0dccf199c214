"""Picks a kernel's modules, in the order in which they must be loaded.

Dependencies are read from the modules themselves, because a kernel package that was only unpacked
has no modules.dep.
"""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from otatools.contents.unpacking.compression import compression_of, decompress
from otatools.ramdisk.errors import RamdiskError
from updater.base.elf import ELF_MAGIC
from updater.errors import PatchError

_MODULE_FILE = re.compile(r"(.+)\.ko(?:\.(?:gz|xz|zst))?")
_DEPENDS = re.compile(rb"depends=([\w,-]+)\0")
_LOADS_FIRST = re.compile(rb"softdep=pre: ([\w -]+?)(?: post:[\w -]*)?\0")
# What a driver asks for by name once it runs, when there is no modprobe to answer.
_COMPANIONS = {"fat": ("nls_cp437", "nls_ascii", "nls_iso8859_1", "nls_utf8")}


class KernelModules:
    def __init__(self, folder: Path) -> None:
        """`folder` is a lib/modules/VERSION."""
        self._folder = folder
        self._files: dict[str, Path] = {}
        for path in sorted(folder.rglob("*.ko*")):  # updates/ comes after kernel/, and wins
            if named := _MODULE_FILE.fullmatch(path.name):
                self._files[_canonical(named[1])] = path
        listing = folder / "modules.builtin"
        lines = listing.read_text(errors="replace").split() if listing.exists() else []
        self._built_in = {_canonical(Path(line).stem) for line in lines}
        if not (self._files or self._built_in) or any(folder.glob("*/modules.builtin")):
            raise RamdiskError(f"{folder} is not one kernel's modules: give a lib/modules/VERSION")

    def select(self, required: Iterable[str], optional: Iterable[str]) -> dict[str, bytes]:
        """Returns the modules' contents by name, uncompressed, each after those that it needs."""
        chosen: dict[str, bytes] = {}
        for name in map(_canonical, required):
            if name not in self._files and name not in self._built_in:
                close = difflib.get_close_matches(name, self._files)
                hint = f"; it has {', '.join(close)}" if close else ""
                raise RamdiskError(f"{self._folder} has no module {name}{hint}")
            self._add(name, chosen, ())
        for name in optional:
            self._add(_canonical(name), chosen, ())
        return chosen

    def _add(self, name: str, chosen: dict[str, bytes], needed_by: tuple[str, ...]) -> None:
        if name in chosen or name in needed_by or name not in self._files:
            return
        module = _read(self._files[name])
        needs = [word for names in _DEPENDS.findall(module) for word in names.decode().split(",")]
        for word in b" ".join(_LOADS_FIRST.findall(module)).decode().split():
            # A checksum is asked for as crc32c or crypto-crc32c, and its module is crc32c_generic.
            needs += [word, f"{word.removeprefix('crypto-')}_generic"]
        for other in *needs, *_COMPANIONS.get(name, ()):
            self._add(_canonical(other), chosen, (*needed_by, name))
        chosen[name] = module


def _canonical(name: str) -> str:
    return name.replace("-", "_")


def _read(path: Path) -> bytes:
    module = path.read_bytes()
    try:
        if compression := compression_of(module, path.name):
            module = b"".join(decompress(compression, [module]))
    except PatchError as error:
        raise RamdiskError(f"the module {path} is damaged: {error}") from error
    if not module.startswith(ELF_MAGIC):
        raise RamdiskError(f"the module {path} is damaged: it is no ELF file")
    return module
