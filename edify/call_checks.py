"""Checks a script's calls against the functions that an updater has."""

import shlex
from collections.abc import Iterator
from typing import Any

from edify.evaluator import MAX_SUGGESTIONS
from edify.findings import Finding, error
from edify.registry import Function, Registry
from edify.statements import constant
from edify.syntax import Comparison, FunctionCall, Script, walk


def check_calls(
    script: Script, calls: list[FunctionCall], functions: Registry[Any], release: float | None
) -> Iterator[Finding]:
    """With a `release`, also what that release's own updater lacks. A name is reported once."""
    unknown: dict[str, list[FunctionCall]] = {}
    forms_seen = set()
    for call in calls:
        if call.name not in functions:
            unknown.setdefault(call.name, []).append(call)
            continue
        function, count = functions[call.name], len(call.arguments)
        if count not in function.counts:
            message = function.counts.complaint(call.name, count)
            hint = f"it is called as {function.signature}"
            yield error(script, call.name_span, "argument-count", message, hint)
        elif release is not None and (form := _form(function, count, release)) not in forms_seen:
            forms_seen.add(form)
            yield from _unavailable(script, call, function, release)
    results = _expected_results(script) if unknown else {}
    for index, (name, uses) in enumerate(unknown.items()):
        nearest = functions.nearest(name) if index < MAX_SUGGESTIONS else None
        yield _unknown(script, uses, nearest, results.get(name))


def _form(function: Function[Any], count: int, release: float) -> tuple[str, int | None]:
    return function.name, count if release in function.releases else None


def _unavailable(
    script: Script, call: FunctionCall, function: Function[Any], release: float
) -> Iterator[Finding]:
    count, lacks = len(call.arguments), f"the updater of Android {release:g}"
    form = function.releases.forms.get(count, function.releases)
    if release not in function.releases:
        message = f"{lacks} has no {call.name}() (Status 6)"
        hint = f"it is in Android {function.releases}; a ROM's own updater may have it too"
    elif form is None or release not in form:
        message = f"{lacks} does not take {call.name}() with {count} argument(s) (Status 7)"
        taken = [str(n) for n, its in function.releases.forms.items() if its and release in its]
        hint = f"that form is in Android {form}" if form else "that form is not AOSP's"
        hint += f"; this release takes {' or '.join(taken)}" if taken else ""
    else:
        return
    yield error(script, call.name_span, "android-release", message, hint)


def _unknown(
    script: Script, uses: list[FunctionCall], nearest: str | None, result: str | None
) -> Finding:
    name = uses[0].name
    message = f'unknown function "{name}"' + (f" ({len(uses)} calls)" if len(uses) > 1 else "")
    stub = shlex.quote(name if result is None else f"{name}={result}")
    hint = f"if it is a vendor's, pass --stub {stub} or install a plug-in that has it"
    if nearest:
        hint = f'did you mean "{nearest}"? Or, {hint}'
    return error(script, uses[0].name_span, "unknown-function", message, hint)


def _expected_results(script: Script) -> dict[str, str]:
    """By function, the first constant that the script wants its result to equal."""
    results: dict[str, str] = {}
    for node in walk(script.root):
        if isinstance(node, Comparison) and not node.negated:
            for call, other in node.children, node.children[::-1]:
                if isinstance(call, FunctionCall) and (text := constant(other)) is not None:
                    results.setdefault(call.name, text)
    return results
