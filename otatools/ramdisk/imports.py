"""Compiles the modules that some roots can reach by import statements, wherever those stand.

Modules are kept or left out in units, since a library may load its own parts by name. A unit is a
top-level module or package. One kind of submodule is a unit apart: that which its package imports
in a module-level __getattr__, as numpy does numpy.random. It is reached by an import statement
elsewhere, by a module that imports the package and uses the submodule's name, or by an extension
that holds its full name.

This file also runs as a script, under the ramdisk's version of Python, so it imports nothing of the
project. It then reads `reachable`'s arguments from standard input, and writes its result.
"""

import dis
import importlib.util
import marshal
import sys
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from types import CodeType

_IMPORT_NAME = dis.opmap["IMPORT_NAME"]


def reachable(
    files: Mapping[str, bytes | None], roots: Collection[str], documented: Collection[str]
) -> dict[str, bytes | None]:
    """Gives the bytecode of each source that is kept, and None for each other file that is.

    `files` are named as in "json/decoder.py"; only sources and extensions need contents. Only the
    top-level modules in `documented` keep their docstrings and assertions.
    """
    return _Walk(files, documented).run(roots)


def module_of(name: str) -> str:
    return ".".join(part.partition(".")[0] for part in name.split("/")).removesuffix(".__init__")


class _Walk:
    def __init__(self, files: Mapping[str, bytes | None], documented: Collection[str]) -> None:
        self._files = files
        self._documented = documented
        self._units: dict[str, list[str]] = defaultdict(list)  # the files not yet reached
        for name in files:
            self._units[module_of(name).partition(".")[0]].append(name)
        self._kept: dict[str, bytes | None] = {}
        self._mentioned: set[str] = set()

    def run(self, roots: Collection[str]) -> dict[str, bytes | None]:
        self._mentioned.update(roots)
        while units := sorted(self._mentioned & self._units.keys()):
            for unit in units:
                self._keep(unit)
        return self._kept

    def _keep(self, unit: str) -> None:
        names = self._units.pop(unit)
        if (start := f"{unit}/__init__.py") in names:
            for lazy in self._compile(start):
                apart = [name for name in names if f"{module_of(name)}.".startswith(f"{lazy}.")]
                if apart and lazy.startswith(f"{unit}."):
                    self._units[lazy] = apart
                    names = [name for name in names if name not in apart]
                else:
                    self._mention(lazy)
        for name in names:
            if not name.endswith(".py"):
                self._kept[name] = None
                self._mention_those_named_in(self._files[name] or b"")
            elif name not in self._kept:
                for lazy in self._compile(name):
                    self._mention(lazy)

    def _compile(self, name: str) -> list[str]:
        """Returns what the module's __getattr__ imports, and mentions all the rest."""
        optimize = 0 if module_of(name).partition(".")[0] in self._documented else 2
        with warnings.catch_warnings(action="ignore"):
            module = compile(
                self._files[name] or b"", name, "exec", dont_inherit=True, optimize=optimize
            )
        self._kept[name] = importlib.util.MAGIC_NUMBER + bytes(12) + marshal.dumps(module)
        package = name.split("/")[:-1]
        lazy: list[str] = []
        imported: set[str] = set()
        used: set[str] = set()
        for code in _with_nested(module):
            if code.co_qualname == "__getattr__":
                lazy += _imports(code, package)
            else:
                imported.update(_imports(code, package))
                used.update(code.co_names)
        for one in imported:
            self._mention(one)
        for parent in {one.partition(".")[0] for one in imported}:
            self._mentioned.update(f"{parent}.{attribute}" for attribute in used)
        return lazy

    def _mention_those_named_in(self, extension: bytes) -> None:
        lazy = (unit for unit in self._units if "." in unit)
        self._mentioned.update(unit for unit in lazy if f"{unit}\0".encode() in extension)

    def _mention(self, module: str) -> None:
        while module:
            self._mentioned.add(module)
            module = module.rpartition(".")[0]


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _imports(code: CodeType, package: list[str]) -> Iterator[str]:
    """`from a import b` gives a.b, though b may be no module."""
    if _IMPORT_NAME not in code.co_code[::2]:
        return
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opcode == _IMPORT_NAME:
            base = package[: len(package) + 1 - level.argval] if level.argval else []
            module = ".".join(filter(None, [*base, step.argval]))
            yield from [f"{module}.{member}" for member in members.argval or ()] or [module]


if __name__ == "__main__":
    try:
        marshal.dump(reachable(*marshal.loads(sys.stdin.buffer.read())), sys.stdout.buffer, 4)
    except SyntaxError as error:
        sys.exit(f"{error.filename} cannot be compiled: {error}")
