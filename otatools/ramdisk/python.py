"""Adds Python, this project and what it can import, as bytecode with no sources."""

import ast
import fnmatch
import marshal
import re
import subprocess
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from otatools.ramdisk import imports
from otatools.ramdisk.archive import Ramdisk
from otatools.ramdisk.blas import without_blas
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.native import NativeFiles
from otatools.ramdisk.requirements import DEVICE_PACKAGES, our_distribution
from otatools.ramdisk.system import System, places_of
from updater.base.elf import elf_architecture

PYTHON = "/usr/bin/python3"
LOADED_BY_NAME = ("libgcc_s.so.1", "liblz4.so.1", "libz.so.1")

_MODULES = "/usr/lib/python"
_RECOVERY_COMMAND = {"recovery": ("recovery.cli.main", "recovery")}  # with no PC subcommands
# What compiled code imports, where no import statement shows it.
_IMPORTED_FROM_C = """
    _cffi_backend _compat_pickle _strptime _sysconfigdata* copyreg encodings runpy traceback
    unicodedata warnings
"""
# What libraries do import, but only for their own tests, builds and interactive help.
_LEFT_OUT = """
    __pycache__ test tests */__pycache__ */test */tests *.pyi *.pxd *.c *.h *.a *.proto */py.typed
    site-packages dist-packages config-* lib-dynload sitecustomize.py *.dist-info *.libs bin
    curses dbm distutils ensurepip idlelib lib2to3 pydoc.py pydoc_data sqlite3 tkinter turtle.py
    turtledemo unittest venv wsgiref xmlrpc _pydecimal.py doctest.py pdb.py
    _codecs_??.* _codecs_iso2022.* _crypt.* _ctypes_test.* _curses* _dbm.* _gdbm.* _sqlite3.*
    _test* _tkinter.* _xx* audioop.* nis.* ossaudiodev.* readline.* xx*
    cffi pycparser zstandard/_cffi.* cryptography/hazmat/bindings/_rust
    numpy/_pyinstaller numpy/distutils numpy/f2py numpy/testing numpy/*core/include numpy/*core/lib
    numpy/random/_examples numpy/random/lib numpy/conftest.py numpy/_core/*_tests.*
    recovery/testing.py
"""
_IS_LEFT_OUT = re.compile("|".join(map(fnmatch.translate, _LEFT_OUT.split()))).match
_EXTRA = "(extra)"  # stands for a package that holds the user's own Python files
_LAUNCHER = """#!{python}
import sys

from {module} import {function}

sys.exit({function}())
"""


def add_python(
    ramdisk: Ramdisk, native: NativeFiles, system: System, scripts: Sequence[Path]
) -> None:
    """`scripts` are the user's. They are not added here, but what they import is."""
    native.add(PYTHON, system.python)
    # This file fixes sys.path, and spares every start the search for it and the `site` module.
    ramdisk.add_file(f"{PYTHON}._pth", f"{_MODULES}\n".encode())
    files, scripts = _module_files(system), [*filter(_is_python, scripts)]
    uses_numpy = any(b"numpy" in script.read_bytes() for script in scripts)
    edited = {} if uses_numpy else without_blas(files)
    for name, bytecode in _reachable(system, files, edited, scripts).items():
        path = f"{_MODULES}/{name}"
        if bytecode is not None:
            ramdisk.add_file(f"{path}c", bytecode)
        elif name.endswith(".so"):
            native.add(path, files[name], edited.get(name))
        else:
            ramdisk.add_file(path, files[name].read_bytes())
    _add_commands(ramdisk)


def _is_python(script: Path) -> bool:
    try:
        return bool(ast.parse(script.read_bytes()))
    except (SyntaxError, ValueError):
        return False


def _add_commands(ramdisk: Ramdisk) -> None:
    scripts = our_distribution().entry_points.select(group="console_scripts")
    commands = {one.name: (one.module, one.attr) for one in scripts}
    for name, (module, function) in (commands | _RECOVERY_COMMAND).items():
        if module.partition(".")[0] in DEVICE_PACKAGES:
            text = _LAUNCHER.format(python=PYTHON, module=module, function=function)
            ramdisk.add_file(f"/sbin/{name}", text.encode(), 0o755)


def _module_files(system: System) -> dict[str, Path]:
    """Our own extension was compiled for this machine. Without it, its Python twin serves."""
    ours = _files_in(place for name in DEVICE_PACKAGES for place in places_of(name))
    usable = {
        name: path
        for name, path in ours
        if path.suffix != ".so" or elf_architecture(path.read_bytes()) == system.architectures[0]
    }
    return dict(_files_in(system.python_modules())) | usable


def _files_in(places: Iterable[Path], folder: str = "") -> Iterator[tuple[str, Path]]:
    for place in places:
        if _IS_LEFT_OUT(name := folder + place.name):
            continue
        if place.is_dir():
            yield from _files_in(sorted(place.iterdir()), f"{name}/")
        elif place.is_file():
            yield name, place


def _reachable(
    system: System, files: Mapping[str, Path], edited: Mapping[str, bytes], scripts: Sequence[Path]
) -> dict[str, bytes | None]:
    extras = {f"{_EXTRA}/{number}/{path.stem}.py": path for number, path in enumerate(scripts)}
    sources = {
        name: (edited.get(name) or path.read_bytes()) if name.endswith((".py", ".so")) else None
        for name, path in {**files, **extras}.items()
    }
    top_level = {imports.module_of(name).partition(".")[0] for name in files}
    from_c = [name for one in _IMPORTED_FROM_C.split() for name in fnmatch.filter(top_level, one)]
    request = sources, [*DEVICE_PACKAGES, _EXTRA, *from_c], DEVICE_PACKAGES
    done = subprocess.run(
        [system.compiler, "-I", "-S", imports.__file__],
        input=marshal.dumps(request, 4),
        capture_output=True,
    )
    if done.returncode:
        raise RamdiskError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    return {name: code for name, code in marshal.loads(done.stdout).items() if name in files}
