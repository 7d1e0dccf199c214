"""Every check of one script."""

from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

from edify.call_checks import check_calls
from edify.errors import ScriptSyntaxError
from edify.findings import Finding
from edify.parser import parse
from edify.registry import Registry
from edify.statements import flow
from edify.syntax import FunctionCall, Script
from edify.traps import traps, uncalled_last_function
from updater.behaviours import Behaviour, Updater
from updater.check import arguments, lists, releases, sequence
from updater.check.contents import PackageContents
from updater.check.declarations import declared_functions
from updater.check.silencing import Silences

MAX_FINDINGS_OF_A_RULE = 1000


def check_script(
    source: bytes,
    name: str,
    package: PackageContents | None = None,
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
    updater = Updater(android, package.bundled) if package else Updater(android)
    silences = Silences(script)
    found = list(silences.mistakes)
    for rule in _rules(script, is_whole, package, stubs, updater, silences):
        heard = (one for one in rule if not silences.covers(one.code, one.line))
        found += islice(heard, MAX_FINDINGS_OF_A_RULE)
    return errors + sorted(found, key=lambda finding: (finding.line, finding.column))


def _rules(
    script: Script,
    is_whole: bool,
    package: PackageContents | None,
    stubs: Collection[str],
    updater: Updater,
    silences: Silences,
) -> Iterator[Iterable[Finding]]:
    """Yields the findings of each rule, not yet worked out."""
    steps = list(flow(script.root))
    calls = [step for step in steps if isinstance(step, FunctionCall) and step.name not in stubs]
    functions, is_strict = _functions(calls), updater.does(Behaviour.BAD_NUMBERS_ABORT)
    vendors = set(filter(updater.bundled.names, {call.name for call in calls} - functions.keys()))
    yield (found for found in traps(script) if is_strict or found.code != "bad-number")
    yield uncalled_last_function(script, functions)
    yield check_calls(script, [call for call in calls if call.name not in vendors], functions)
    yield releases.unavailable_calls(script, calls, functions, updater)
    yield releases.unknown_formats(script, calls, updater)
    yield (found for call in calls for found in arguments.modes(script, call))
    yield (found for call in calls for found in arguments.progress_numbers(script, call, updater))
    if package:
        yield (one for call in calls for one in arguments.missing_entries(script, call, package))
        yield (one for call in calls for one in arguments.unusable_entries(script, call, package))
        yield lists.broken_lists(script, calls, package, updater)
    if is_whole:
        yield sequence.unmounted_volumes(script, steps, updater)
    # Android's tools do both of these, in a script that nobody edits.
    if not (package and "post-build" in package.metadata):
        yield sequence.progress_total(script, steps)
        yield sequence.unchecked_writes(script, silences)


def _functions(calls: list[FunctionCall]) -> Registry[Any]:
    functions = declared_functions()
    if any(call.name not in functions for call in calls):
        from updater.functions.vendor import add_plugins

        add_plugins(functions)
    return functions
