"""Runs a script's tree, with Android's answers.

Recursion follows only the nesting of the script, which the parser limits: a chain of operators is
a loop. Along the way the evaluator keeps the trail of reasons that reasons.py describes.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

from edify.call import Call
from edify.errors import ScriptAbort, UnknownFunctionError
from edify.reasons import Reason, compared, show_code
from edify.registry import Registry
from edify.syntax import (
    MAX_NESTING,
    And,
    Comparison,
    Concat,
    FunctionCall,
    If,
    Literal,
    Node,
    Not,
    Or,
    Script,
    Sequence,
    walk,
)
from edify.values import (
    FALSE,
    MAX_HELD_SIZE,
    MAX_VALUE_SIZE,
    Blob,
    Value,
    boolean,
    c_string,
    size_of,
)

C = TypeVar("C")
V = TypeVar("V", bound=Value)

MAX_SUGGESTIONS = 100  # looking for a near name is slow
_FRAMES_PER_LEVEL = 12  # ours, and room for a function's own


class Observer:
    """An observer is told of each function call. Override what you need."""

    def entered(self, call: Call[Any]) -> None:
        """The function is about to run; no argument has been evaluated."""

    def returned(self, call: Call[Any], arguments: dict[int, Value], result: Value) -> None:
        """`arguments` holds, by index, those that the function evaluated."""

    def failed(self, call: Call[Any], reason: str) -> None:
        """The function called `fail`. The script goes on, unless it checks the result."""


def evaluate(
    script: Script,
    registry: Registry[C],
    context: C,
    *,
    stdout: Callable[[bytes], None],
    observer: Observer | None = None,
) -> Value:
    """Runs a script. Raises UnknownFunctionError before anything runs, or ScriptAbort."""
    check_functions(script, registry)
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + MAX_NESTING * _FRAMES_PER_LEVEL)
    try:
        return Evaluator(script, registry, context, stdout, observer).value(script.root)
    finally:
        sys.setrecursionlimit(limit)


def check_functions(script: Script, registry: Registry[Any]) -> None:
    """Raises UnknownFunctionError as Android's parser does: for a call in a dead branch too."""
    unknown: dict[str, FunctionCall] = {}
    for node in walk(script.root):
        if isinstance(node, FunctionCall) and node.name not in registry:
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


class Evaluator(Generic[C]):
    """Holds the state of one run. Functions reach it through their Call."""

    def __init__(
        self,
        script: Script,
        registry: Registry[C],
        context: C,
        stdout: Callable[[bytes], None],
        observer: Observer | None,
    ) -> None:
        self.script = script
        self.stdout = stdout
        self.observer = observer
        self.trail: list[Reason] = []
        self.room = MAX_HELD_SIZE  # what the values that are held leave
        self._registry = registry
        self._context = context
        self._rules: dict[type[Node], Callable[[Any], Value]] = {
            Literal: lambda node: node.value,
            FunctionCall: self._call,
            Sequence: self._sequence,
            Concat: self._concat,
            Comparison: self._comparison,
            Not: self._not,
            And: self._and,
            Or: self._or,
            If: self._if,
        }

    def value(self, node: Node) -> Value:
        return self._rules[type(node)](node)

    def string(self, node: Node) -> bytes:
        return node.value if type(node) is Literal else self._no_blob(node, self.value(node))

    def condition(self, node: Node) -> bytes:
        return self._no_blob(node, self._tested(node))

    def hold(self, node: Node, value: V) -> V:
        """Counts a value against MAX_HELD_SIZE, until the call or statement around it ends."""
        self.room -= size_of(value)
        if self.room < 0:
            message = f"the values held at once are over the limit of {MAX_HELD_SIZE >> 20} MiB"
            hint = "split this into several statements, or extract to a file and not to a blob"
            raise ScriptAbort(message, self.script, node.span, [hint])
        return value

    def join(self, node: Node, part: Callable[[int], bytes], count: int) -> bytes:
        joined = bytearray()
        for index in range(count):
            text = part(index)
            if len(joined) + len(text) > MAX_VALUE_SIZE:
                message = f"the joined string is over the limit of {MAX_VALUE_SIZE >> 20} MiB"
                raise ScriptAbort(message, self.script, node.span)
            joined += text
        return c_string(bytes(joined))

    def _no_blob(self, node: Node, value: Value) -> bytes:
        if isinstance(value, Blob):
            note = f"{show_code(self.script, node)} gives a blob, and only a string will do here"
            raise ScriptAbort("expecting string, got value type 2", self.script, node.span, [note])
        return value

    def _tested(self, node: Node) -> Value:
        """Returns the node's value. If that is false, it leaves a reason."""
        mark = len(self.trail)
        value = self.value(node)
        if value == FALSE and len(self.trail) == mark and not isinstance(node, Literal):
            self.trail.append(
                Reason(node, True, lambda: f'{show_code(self.script, node)} is false ("")')
            )
        return value

    def _call(self, node: FunctionCall) -> Value:
        function = self._registry[node.name]
        call = Call(self, self._context, node)
        if len(node.arguments) not in function.counts:
            complaint = function.counts.complaint(node.name, len(call))
            call.abort(complaint, f"it is called as {function.signature}")
        if self.observer:
            self.observer.entered(call)
        room = self.room
        result = function.run(call)
        if not call.explained:  # or else its reason keeps the arguments
            self.room = room
        if result != FALSE and not call.explained:
            call.forget_reasons()
        if self.observer:
            self.observer.returned(call, call.arguments, result)
        return result

    def _sequence(self, node: Sequence) -> Value:
        mark, room = len(self.trail), self.room
        for statement in node.operands[:-1]:
            self.value(statement)
            self.room = room
            del self.trail[mark:]
        return self.value(node.operands[-1])

    def _concat(self, node: Concat) -> Value:
        room, parts = self.room, node.operands
        joined = self.join(node, lambda i: self.hold(node, self.string(parts[i])), len(parts))
        self.room = room
        return joined

    def _comparison(self, node: Comparison) -> Value:
        left = self.hold(node.left, self.string(node.left))
        right = self.hold(node.right, self.string(node.right))
        holds = (left == right) != node.negated
        words = partial(compared, self.script, node.children, (left, right))
        self.trail.append(Reason(node, not holds, words))
        return boolean(holds)

    def _not(self, node: Not) -> Value:
        mark = len(self.trail)
        operand = self.condition(node.operand)
        if operand:
            self.trail[mark:] = [reason._replace(adverse=True) for reason in self.trail[mark:]]
        return boolean(not operand)

    def _and(self, node: And) -> Value:
        return self._first_that_decides(node, deciding=False)

    def _or(self, node: Or) -> Value:
        return self._first_that_decides(node, deciding=True)

    def _first_that_decides(self, node: And | Or, *, deciding: bool) -> Value:
        """Returns the first operand whose truth is `deciding`, or else the last."""
        mark = len(self.trail)
        for count, operand in enumerate(node.operands, 1):
            own = len(self.trail)
            value = self._tested(operand)
            decides = (value != FALSE) == deciding
            if count < len(node.operands):
                value = c_string(self._no_blob(operand, value))
            if decides:
                del self.trail[mark:own]  # this operand alone explains the result
                break
        return value

    def _if(self, node: If) -> Value:
        branch = node.then if self.condition(node.condition) else node.otherwise
        return self.value(branch) if branch else FALSE
