"""Functions that only a vendor's updater has: stubs, and plug-ins.

A plug-in is a Registry, named by an entry point in the group PLUGIN_GROUP. It needs only the names
that this module exports. Plug-ins are loaded when a script calls a function that is not built in,
and cannot replace one that is.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING

from edify.errors import ScriptAbort
from edify.registry import Arity, Registry
from edify.values import FALSE, TRUE, Blob, Value
from updater.errors import UpdaterError
from updater.functions.boot import RebootRequested
from updater.functions.context import Context, DeviceCall, DeviceFunction
from updater.functions.registry import aborting_on_error
from updater.functions.stand_ins import add_stand_in
from updater.pipe import Verb

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

__all__ = ["FALSE", "TRUE", "Arity", "Blob", "Context", "DeviceCall", "Registry", "Value"]

PLUGIN_GROUP = "edify_recovery.functions"


class PluginError(UpdaterError):
    def __init__(self, entry: "EntryPoint", problem: str) -> None:
        owner = entry.dist.name if entry.dist else "its package"
        super().__init__(
            f"the plug-in {entry.name} ({entry.value}) is broken: {problem}. "
            f"Mend it, or uninstall {owner}"
        )


def add_stubs(functions: Registry[Context], results: Mapping[str, str]) -> None:
    """A stub takes any arguments, and replaces a function of the same name."""
    unreported = set(results)

    def report(call: DeviceCall, result: str) -> None:
        if call.name in unreported:
            unreported.remove(call.name)
            text = f"{call.name}() is a stub that returns {result} (line {call.line})"
            call.context.status.send(Verb.SKIPPED, text)

    for name, result in results.items():
        add_stand_in(functions, name, result, report)


def add_plugins(functions: Registry[Context]) -> None:
    from importlib.metadata import entry_points

    for entry in sorted(entry_points(group=PLUGIN_GROUP), key=lambda entry: entry.name):
        for name, function in _load(entry).items():
            if name not in functions:
                run = _contained(entry.name, aborting_on_error(function.run))
                functions.add(replace(function, run=run))


def _load(entry: "EntryPoint") -> Registry[Context]:
    try:
        plugin = entry.load()
    except Exception as error:
        raise PluginError(entry, f"{type(error).__name__}: {error}") from error
    if not isinstance(plugin, Registry):
        raise PluginError(entry, f"it names a {type(plugin).__name__}, and must name a Registry")
    return plugin


def _contained(plugin: str, function: DeviceFunction) -> DeviceFunction:
    """Turns a plug-in's own bugs into an abort that names it."""

    @wraps(function)
    def run(call: DeviceCall) -> Value:
        blame = f"{call.name}() of the plug-in {plugin}"
        try:
            result: object = function(call)
        except (ScriptAbort, RebootRequested):
            raise
        except Exception as error:
            call.abort(f"{blame} raised {type(error).__name__}: {error}")
        if not isinstance(result, bytes | Blob):
            call.abort(f"{blame} returned {type(result).__name__}, and must return bytes or a Blob")
        return result

    return run
