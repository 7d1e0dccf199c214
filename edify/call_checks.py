"""Checks a script's calls against the functions that an updater has."""

import shlex
from collections.abc import Iterator
from typing import Any

from edify.findings import Finding, error
from edify.registry import Registry
from edify.spelling import MAX_SUGGESTIONS
from edify.statements import constant
from edify.syntax import Comparison, FunctionCall, Script, walk


def check_calls(
    script: Script, calls: list[FunctionCall], functions: Registry[Any]
) -> Iterator[Finding]:
    """An unknown name is reported once."""
    unknown: dict[str, list[FunctionCall]] = {}
    for call in calls:
        if call.name not in functions:
            unknown.setdefault(call.name, []).append(call)
            continue
        function, count = functions[call.name], len(call.arguments)
        if count not in function.counts:
            message = function.counts.complaint(call.name, count)
            hint = f"it is called as {function.signature}"
            yield error(script, call.name_span, "argument-count", message, hint)
    results = expected_results(script) if unknown else {}
    for index, (name, uses) in enumerate(unknown.items()):
        nearest = functions.nearest(name) if index < MAX_SUGGESTIONS else None
        yield _unknown(script, uses, nearest, results.get(name))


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


def expected_results(script: Script) -> dict[str, str]:
    """Finds, for each function, the first constant that the script wants its result to equal."""
    results: dict[str, str] = {}
    for node in walk(script.root):
        if isinstance(node, Comparison) and not node.negated:
            for call, other in node.children, node.children[::-1]:
                if isinstance(call, FunctionCall) and (text := constant(other)) is not None:
                    results.setdefault(call.name, text)
    return results
