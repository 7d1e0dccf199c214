"""Every function that an updater-script may call: the union of all Android releases."""

from dataclasses import replace
from functools import wraps

from edify.builtins import CORE
from edify.reasons import show_code
from edify.registry import Registry
from edify.values import Value
from updater.base.activity import under_way
from updater.errors import EXHAUSTION, UpdaterError
from updater.functions import (
    blocks,
    boot,
    dynamic,
    extract,
    files,
    patches,
    permissions,
    programs,
    properties,
    screen,
    volumes,
)
from updater.functions.causes import CAUSE_OF_ABORT
from updater.functions.context import Context, DeviceCall, DeviceFunction

FAMILIES: dict[str, Registry[Context]] = {
    "Screen": screen.FUNCTIONS,
    "Volumes": volumes.FUNCTIONS,
    "Extraction and images": extract.FUNCTIONS,
    "Files": files.FUNCTIONS,
    "Permissions": permissions.FUNCTIONS,
    "Properties": properties.FUNCTIONS,
    "Patches": patches.FUNCTIONS,
    "Blocks": blocks.FUNCTIONS,
    "Dynamic partitions": dynamic.FUNCTIONS,
    "Boot": boot.FUNCTIONS,
    "Programs": programs.FUNCTIONS,
}


def all_functions() -> Registry[Context]:
    registry: Registry[Context] = Registry()
    registry.include(CORE)
    for family in FAMILIES.values():
        for function in family.values():
            registry.add(replace(function, run=aborting_on_error(function.run)))
    return registry


def aborting_on_error(function: DeviceFunction) -> DeviceFunction:
    @wraps(function)
    def guarded(call: DeviceCall) -> Value:
        _stop_after_storage_fault(call)
        try:
            with under_way(lambda: f"line {call.line}: {show_code(call.script, call.node)}"):
                return function(call)
        except (UpdaterError, OSError, *EXHAUSTION) as error:
            call.context.cause = CAUSE_OF_ABORT.get(call.name, call.context.cause)
            call.abort(f"{call.name}(): {call.context.noticed(error)}")

    return guarded


def _stop_after_storage_fault(call: DeviceCall) -> None:
    """The install has failed. Going on could destroy what a retry needs, or skip it a stage."""
    fault = call.context.storage_fault
    if fault and call.name not in screen.FUNCTIONS and call.name not in properties.FUNCTIONS:
        call.abort(
            f"a write failed: {fault}",
            "the script is stopped here; a phone would go on, with that data missing",
        )
