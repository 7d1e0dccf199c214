"""Runs a script's tree with a set of functions, and gives Android's answers."""

import sys
from collections.abc import Callable
from typing import Any, Generic, TypeVar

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
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + MAX_NESTING * _FRAMES_PER_LEVEL)
    try:
        evaluator = _Evaluator(script, registry, context, stdout, observer or Observer())
        return evaluator.value(script.root)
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


class _Evaluator(Operators, Generic[C]):
    def __init__(
        self,
        script: Script,
        registry: Registry[C],
        context: C,
        stdout: Callable[[bytes], None],
        observer: Observer,
    ) -> None:
        super().__init__(script)
        self._registry, self._context = registry, context
        self._stdout, self._observer = stdout, observer

    def _call(self, node: FunctionCall) -> Value:
        function = self._registry[node.name]
        call = Call(self, self._context, node, self._stdout, self._observer)
        if len(node.arguments) not in function.counts:
            complaint = function.counts.complaint(node.name, len(call))
            call.abort(complaint, f"it is called as {function.signature}")
        self._observer.entered(call)
        room = self.room
        result = function.run(call)
        if not call.explained:  # or else its reason keeps the arguments
            self.room = room
        if result != FALSE and not call.explained:
            call.forget_reasons()
        self._observer.returned(call, result)
        return result
