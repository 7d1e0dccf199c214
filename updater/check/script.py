"""Every check of one script."""

from collections.abc import Collection, Iterator
from typing import Any

from edify.call_checks import check_calls
from edify.errors import ScriptSyntaxError
from edify.findings import Finding, in_order
from edify.parser import parse
from edify.registry import Registry
from edify.statements import flow
from edify.syntax import FunctionCall, Script
from edify.traps import traps
from updater.check import arguments, sequence
from updater.check.contents import Contents
from updater.check.declarations import declared_functions
from updater.package.metadata import MAX_METADATA_SIZE, METADATA_ENTRY


def check_script(
    source: bytes,
    name: str,
    package: Contents | None = None,
    stubs: Collection[str] = (),
    android: float | None = None,
) -> list[Finding]:
    script: Script | None
    try:
        errors, script, is_whole = list[Finding](), parse(source, name), True
    except ScriptSyntaxError as refusal:
        from edify.salvage import salvage

        errors, script, is_whole = salvage(refusal, source)
    if script is None:
        return errors
    # What stops the parser comes first: it may be the cause of the rest.
    return errors + in_order(_findings(script, is_whole, package, stubs, android))


def _findings(
    script: Script,
    is_whole: bool,
    package: Contents | None,
    stubs: Collection[str],
    android: float | None,
) -> Iterator[Finding]:
    steps = list(flow(script.root))
    calls = [step for step in steps if isinstance(step, FunctionCall) and step.name not in stubs]
    yield from traps(script)
    yield from check_calls(script, calls, _functions(calls), android)
    for call in calls:
        yield from arguments.modes(script, call)
        yield from arguments.progress_numbers(script, call)
        if package:
            yield from arguments.missing_entries(script, call, package)
            yield from arguments.unusable_entries(script, call, package)
    if is_whole:
        yield from sequence.unmounted_writes(script, steps)
    # Android's tools do both of these, in a script that nobody edits.
    if not (package and METADATA_ENTRY in package and _is_generated(package)):
        yield from sequence.progress_total(script, steps)
        yield from sequence.unchecked_writes(script)


def _is_generated(package: Contents) -> bool:
    return b"post-build=" in package.head(METADATA_ENTRY, MAX_METADATA_SIZE)


def _functions(calls: list[FunctionCall]) -> Registry[Any]:
    functions = declared_functions()
    if any(call.name not in functions for call in calls):
        from updater.functions.vendor import add_plugins

        add_plugins(functions)
    return functions
