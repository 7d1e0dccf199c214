"""The running Python, this project and its dependencies, as bytecode with no sources.

Packages are found as `import` would find them, so it makes no difference how they were installed.
What is left out is listed, not what is kept: libraries import much of themselves lazily.
"""

import fnmatch
import importlib.metadata
import importlib.util
import marshal
import os
import re
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path

from otatools.ramdisk.archive import Ramdisk
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.native import NativeFiles

DISTRIBUTION = "edify-recovery"
PYTHON = "/usr/bin/python3"
LOADED_BY_NAME = ("libgcc_s.so.1", "liblz4.so.1", "libz.so.1")

_MODULES = "/usr/lib/python"
_PROJECT = ("keys", "edify", "updater", "recovery")
_RECOVERY_COMMAND = {"recovery": ("recovery.cli.main", "recovery")}  # with no PC subcommands
_LEFT_OUT = """
    __pycache__ test tests */__pycache__ */test */tests *.pyi *.pxd *.c *.h *.a */py.typed
    site-packages dist-packages config-* lib-dynload sitecustomize.py
    curses dbm distutils ensurepip idlelib lib2to3 pydoc_data sqlite3 tkinter turtle.py turtledemo
    unittest venv wsgiref xmlrpc _pydecimal.py doctest.py pdb.py
    _codecs_??.* _codecs_iso2022.* _crypt.* _ctypes_test.* _curses* _dbm.* _gdbm.* _sqlite3.*
    _test* _tkinter.* _xx* audioop.* nis.* ossaudiodev.* readline.* xx*
    cffi pycparser zstandard/_cffi.* cryptography/hazmat/bindings/_rust
    numpy/_pyinstaller numpy/distutils numpy/f2py numpy/testing numpy/*core/include numpy/*core/lib
    numpy/random/_examples numpy/random/lib
    recovery/testing.py
"""
_IS_LEFT_OUT = re.compile("|".join(map(fnmatch.translate, _LEFT_OUT.split()))).match
_LAUNCHER = """#!{python}
import sys

from {module} import {function}

sys.exit({function}())
"""


def add_python(ramdisk: Ramdisk, native: NativeFiles) -> None:
    native.add(PYTHON, Path(sys.executable).resolve())
    # This file fixes sys.path, and spares every start the search for it and the `site` module.
    ramdisk.add_file(f"{PYTHON}._pth", f"{_MODULES}\n".encode())
    for name, source in _module_files():
        path = f"{_MODULES}/{name}"
        if source.suffix == ".py":
            ramdisk.add_file(f"{path}c", _bytecode(source, name))
        elif source.suffix == ".so":
            native.add(path, source)
        else:
            ramdisk.add_file(path, source.read_bytes())
    scripts = _distribution().entry_points.select(group="console_scripts")
    commands = {one.name: (one.module, one.attr) for one in scripts}
    for name, (module, function) in (commands | _RECOVERY_COMMAND).items():
        if module.partition(".")[0] in _PROJECT:
            text = _LAUNCHER.format(python=PYTHON, module=module, function=function)
            ramdisk.add_file(f"/sbin/{name}", text.encode(), 0o755)


def _module_files() -> Iterator[tuple[str, Path]]:
    standard = Path(sysconfig.get_path("stdlib"))
    extensions = [Path(folder) for folder in sys.path if folder.endswith("/lib-dynload")]
    places = [entry for folder in (standard, *extensions) for entry in sorted(folder.iterdir())]
    for name in *_PROJECT, *sorted(_dependency_modules()):
        if spec := importlib.util.find_spec(name):
            places += map(Path, spec.submodule_search_locations or [str(spec.origin)])
    for place in places:
        yield from _files_of(place, place.name)


def _files_of(place: Path, name: str) -> Iterator[tuple[str, Path]]:
    if _IS_LEFT_OUT(name):
        return
    if place.is_dir():
        for entry in sorted(place.iterdir()):
            yield from _files_of(entry, f"{name}/{entry.name}")
    elif place.is_file():
        yield name, place


def _dependency_modules() -> set[str]:
    """The top-level modules of all that the project requires, directly or not."""
    modules: set[str] = set()
    pending, seen = [_distribution()], set()
    while pending:
        for requirement in pending.pop().requires or []:
            name = re.split(r"[^\w.-]", requirement)[0].lower()
            if name not in seen and not re.search(r"\bextra\s*==", requirement):
                seen.add(name)
                # One that is not installed is for another platform or version of Python.
                for distribution in importlib.metadata.distributions(name=name):
                    pending.append(distribution)
                    modules |= _top_level_names(distribution)
    return modules


def _top_level_names(distribution: importlib.metadata.Distribution) -> set[str]:
    files = [file for file in distribution.files or [] if file.suffix in (".py", ".so")]
    names = {file.parts[0].removesuffix(".py") for file in files}
    names = {name.partition(".")[0] if name.endswith(".so") else name for name in names}
    # A system package lists no files.
    names = names or set((distribution.read_text("top_level.txt") or "").split())
    return set(filter(str.isidentifier, names))


def _distribution() -> importlib.metadata.Distribution:
    try:
        return importlib.metadata.distribution(DISTRIBUTION)
    except importlib.metadata.PackageNotFoundError:
        raise RamdiskError(
            f"{DISTRIBUTION} is not installed, so its dependencies are unknown; `pip install` it"
        ) from None


def _bytecode(source: Path, name: str) -> bytes:
    try:
        with warnings.catch_warnings(action="ignore"):
            code = compile(source.read_bytes(), name, "exec", dont_inherit=True, optimize=0)
    except SyntaxError as error:
        raise RamdiskError(f"{os.fspath(source)} cannot be compiled: {error}") from error
    return importlib.util.MAGIC_NUMBER + bytes(12) + marshal.dumps(code)
