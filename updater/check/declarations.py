"""The functions' names, argument counts and releases, without the cost of importing their code.

Importing every family takes a quarter of a small check's time. So their declarations are kept in
the user's cache folder, beside the parser's tables, until one of their source files changes.
"""

import contextlib
import os
import pickle
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn

import edify
import updater.functions
from edify.cache import private_file
from edify.call import Call
from edify.registry import Registry

_SOURCES = (*edify.__path__, *updater.functions.__path__)


def declared_functions() -> Registry[Any]:
    """Returns a registry to check with. Its functions cannot be run."""
    path, stamp = private_file("functions.pickle"), sorted(_stamps())
    # Unpickling a damaged file can raise anything.
    with contextlib.suppress(Exception), open(path or "", "rb") as file:
        saved_stamp, saved = pickle.load(file)
        if saved_stamp == stamp and isinstance(saved, Registry):
            return saved
    from updater.functions.registry import all_functions

    declared: Registry[Any] = Registry()
    for function in all_functions().values():
        declared.add(replace(function, run=_only_declared))
    if path:
        from updater.base.atomic_output import atomic_output

        with contextlib.suppress(OSError), atomic_output(path, sync=False) as output:
            pickle.dump((stamp, declared), output)
    return declared


def _stamps() -> Iterator[tuple[str, int, int]]:
    for folder in _SOURCES:
        for entry in os.scandir(folder):
            if entry.name.endswith(".py"):
                yield entry.path, entry.stat().st_mtime_ns, entry.stat().st_size


def _only_declared(call: Call[Any]) -> NoReturn:
    call.abort(f"{call.name}() was loaded only to be checked")
