"""Evaluates everything in a tree but its calls, and keeps the trail that reasons.py describes.

Recursion follows only the nesting of the script, which the parser limits: a chain of operators is
a loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from edify.errors import ScriptAbort
from edify.reasons import Reason, compared, show_code
from edify.syntax import (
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
)
from edify.values import FALSE, MAX_HELD_SIZE, MAX_VALUE_SIZE, Blob, Value, boolean, c_string

V = TypeVar("V", bound=Value)


class Operators:
    """Holds the state of one run. Functions reach it through their Call."""

    def __init__(self, script: Script, call: Callable[[FunctionCall], Value]) -> None:
        self.script = script
        self.trail: list[Reason] = []
        self.room = MAX_HELD_SIZE  # what the values that are held leave
        self._rules: dict[type[Node], Callable[[Any], Value]] = {
            Literal: lambda node: node.value,
            FunctionCall: call,
            Sequence: self._sequence,
            Concat: self._concat,
            Comparison: self._comparison,
            Not: self._not,
            And: partial(self._first_that_decides, deciding=False),
            Or: partial(self._first_that_decides, deciding=True),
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
        self.room -= len(value.data if isinstance(value, Blob) else value)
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
