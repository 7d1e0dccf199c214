"""Runs a script's tree with a set of functions, and gives Android's answers."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

from edify.call import Call, Observer
from edify.errors import UnknownFunctionError
from edify.operators import Operators
from edify.registry import Registry
from edify.spelling import MAX_SUGGESTIONS
from edify.syntax import MAX_NESTING, FunctionCall, Script
from edify.values import FALSE, Value

C = TypeVar("C")

_FRAMES_PER_LEVEL = 12  # ours, and room for a function's own


def evaluate(
    script: Script,
    registry: Registry[C],
    context: C,
    *,
    stdout: Callable[[bytes], None],
    observer: Observer | None = None,
) -> Value:
    """Runs a script. Raises UnknownFunctionError before anything runs, or ScriptAbort."""
    _check_functions(script, registry)
    watcher = observer or Observer()

    def call_function(node: FunctionCall) -> Value:
        function = registry[node.name]
        call = Call(operators, context, node, stdout, watcher)
        if len(node.arguments) not in function.counts:
            complaint = function.counts.complaint(node.name, len(call))
            call.abort(complaint, f"it is called as {function.signature}")
        watcher.entered(call)
        room = operators.room
        result = function.run(call)
        if not call.explained:  # or else its reason keeps the arguments
            operators.room = room
        if result != FALSE and not call.explained:
            call.forget_reasons()
        watcher.returned(call, call.arguments, result)
        return result

    operators, limit = Operators(script, call_function), sys.getrecursionlimit()
    sys.setrecursionlimit(limit + MAX_NESTING * _FRAMES_PER_LEVEL)
    try:
        return operators.value(script.root)
    finally:
        sys.setrecursionlimit(limit)


def _check_functions(script: Script, registry: Registry[Any]) -> None:
    """Raises UnknownFunctionError as Android's parser does: for a call in a dead branch too."""
    unknown: dict[str, FunctionCall] = {}
    for node in script.calls:
        if node.name not in registry:
            unknown.setdefault(node.name, node)
    if not unknown:
        return
    calls = list(unknown.values())
    notes = []
    for call in calls[:MAX_SUGGESTIONS]:
        nearest = registry.nearest(call.name)
        advice = f'did you mean "{nearest}"?' if nearest else "no known function has a name like it"
        notes.append(f'line {script.line(call.start)}: "{call.name}": {advice}')
    raise UnknownFunctionError(list(unknown), script, calls[0].name_span, notes)
