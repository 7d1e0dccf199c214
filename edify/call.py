"""What a function sees of the script that calls it."""

from collections.abc import Callable
from typing import Any, Generic, NoReturn, TypeVar

from edify.errors import ScriptAbort
from edify.operators import Operators
from edify.reasons import Reason, notes
from edify.syntax import FunctionCall, Script
from edify.text import to_text
from edify.values import FALSE, Value

C = TypeVar("C", covariant=True)
V = TypeVar("V", bound=Value)


class Observer:
    """An observer is told of each function call. Override what you need."""

    def entered(self, call: "Call[Any]") -> None:
        """The function is about to run; no argument has been evaluated."""

    def returned(self, call: "Call[Any]", arguments: dict[int, Value], result: Value) -> None:
        """`arguments` holds, by index, those that the function evaluated."""

    def failed(self, call: "Call[Any]", reason: str) -> None:
        """The function called `fail`. The script goes on, unless it checks the result."""


class Call(Generic[C]):
    """Stands for one call of a function. An argument is evaluated each time it is asked for."""

    def __init__(
        self,
        evaluator: Operators,
        context: C,
        node: FunctionCall,
        stdout: Callable[[bytes], None],
        observer: Observer,
    ) -> None:
        self.context = context
        self.node = node
        self.name = node.name
        self.arguments: dict[int, Value] = {}  # those evaluated so far
        self.explained = False
        self.stdout = stdout
        self._evaluator, self._observer = evaluator, observer
        self._mark = len(evaluator.trail)

    def __len__(self) -> int:
        return len(self.node.arguments)

    @property
    def script(self) -> Script:
        return self._evaluator.script

    @property
    def line(self) -> int:
        return self.script.line(self.node.start)

    @property
    def room(self) -> int:
        """Limits the size of the value that this call returns. Check it before reading one."""
        return self._evaluator.room

    def value(self, index: int) -> Value:
        return self._kept(index, self._evaluator.value(self.node.arguments[index]))

    def string(self, index: int) -> bytes:
        """Aborts the script if the argument is a blob."""
        return self._kept(index, self._evaluator.string(self.node.arguments[index]))

    def text(self, index: int) -> str:
        return to_text(self.string(index))

    def texts(self) -> list[str]:
        return [self.text(index) for index in range(len(self))]

    def holds(self, index: int) -> bool:
        """Evaluates an argument as a condition."""
        return bool(self._kept(index, self._evaluator.condition(self.node.arguments[index])))

    def joined(self) -> bytes:
        """Joins all the arguments as one string, within MAX_VALUE_SIZE."""
        return self._evaluator.join(self.node, self.string, len(self))

    def fail(self, reason: str) -> bytes:
        """Returns FALSE, as on a phone. The reason is shown if the script aborts because of it."""
        prefix = "" if reason.startswith(self.name) else f"{self.name}() failed: "
        self.explain(lambda: prefix + reason, adverse=True)
        self._observer.failed(self, reason)
        return FALSE

    def explain(self, words: Callable[[], str], *, adverse: bool) -> None:
        """Says what a test found, in case the script aborts because of its answer."""
        self.explained = True
        self._evaluator.trail.append(Reason(self.node, adverse, words))

    def forget_reasons(self) -> None:
        """The arguments evaluated so far have no bearing on what follows."""
        del self._evaluator.trail[self._mark :]

    def abort(self, message: str, *hints: str) -> NoReturn:
        """Stops the script because this function cannot go on. Hints are shown as notes."""
        own = [reason for reason in self._evaluator.trail[self._mark :] if reason.adverse]
        raise ScriptAbort(message, self.script, self.node.span, [*notes(self.script, own), *hints])

    def abort_as_asked(self, message: str, argument: int | None = None) -> NoReturn:
        """Stops the script at its own request, and notes the conditions that led there."""
        node = self.node if argument is None else self.node.arguments[argument]
        raise ScriptAbort(
            message, self.script, node.span, notes(self.script, self._evaluator.trail)
        )

    def _kept(self, index: int, value: V) -> V:
        self.arguments[index] = self._evaluator.hold(self.node.arguments[index], value)
        return value
