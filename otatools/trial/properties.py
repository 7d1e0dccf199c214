"""Property values that get a script past its own guards.

A guard is a condition whose one outcome aborts: an argument of assert, what comes before
`|| abort(...)`, or an `if` with an abort in a branch. Each is steered to its other outcome by
giving values to the properties in it, the first alternative first. A value, once given, stays; so
does one that the user gave, and then the script gives its own answer.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from edify import syntax
from edify.numbers import parse_int
from edify.statements import constant, constant_argument, is_call, is_choice
from edify.syntax import And, Comparison, FunctionCall, Node, Not, Or, Script, walk
from edify.text import to_bytes

_MAX_DEPTH = 30
_SYSTEM_FILES = ("/default.prop", "/prop.default")  # what recovery's properties are read from
_ORDERINGS = ("less_than_int", "greater_than_int")


class Variable(NamedTuple):
    file: str  # "" for a system property
    key: str


Values = dict[Variable, str]


def variable(node: Node) -> Variable | None:
    if isinstance(node, FunctionCall) and node.name in ("getprop", "file_getprop"):
        match node.name, list(map(constant, node.arguments)):
            case "getprop", [str(key)]:
                return Variable("", key)
            case "file_getprop", [str(path), str(key)]:
                return Variable("" if path in _SYSTEM_FILES else path, key)
    return None


def solve(script: Script, given: Mapping[str, str], defaults: Mapping[str, str]) -> Values:
    """`given` holds for a key in any file. Others have their default unless that fails."""
    solver = _Solver(given, defaults)
    for node in walk(script.root):
        for condition, wanted in _guards(node):
            solver.steer(condition, wanted, _MAX_DEPTH)
    for node in walk(script.root):
        if isinstance(node, FunctionCall) and node.name in _ORDERINGS:
            solver.keep_numeric(node)
    return solver.values


def _guards(node: Node) -> Iterator[tuple[Node, bool]]:
    if is_call(node, "assert"):
        yield from ((argument, True) for argument in node.children)
    elif isinstance(node, And | Or) and _aborts(node.operands[-1]):
        yield type(node)(node.start, node.end, node.operands[:-1]), isinstance(node, Or)
    elif is_choice(node):
        aborting = [_aborts(branch) for branch in node.children[1:3]]
        if aborting.count(True) == 1:
            yield node.children[0], not aborting[0]


def _aborts(node: Node) -> bool:
    statements = node.operands if isinstance(node, syntax.Sequence) else [node]
    return any(is_call(statement, "abort") for statement in statements)


class _Solver:
    def __init__(self, given: Mapping[str, str], defaults: Mapping[str, str]) -> None:
        self._given = given
        self._defaults = defaults
        self._needles: dict[Variable, str] = {}  # the latest value that only has to contain things
        self.values: Values = {}

    def steer(self, node: Node, wanted: bool, depth: int) -> bool:
        """Whether the node now has the wanted truth, as far as properties decide it."""
        if not depth:
            return False
        if isinstance(node, Not):
            return self.steer(node.operand, not wanted, depth - 1)
        if isinstance(node, And | Or):
            steer = self._any if isinstance(node, Or) == wanted else self._all
            return steer(node.operands, wanted, depth - 1)
        if isinstance(node, Comparison):
            return self._equal(node, wanted != node.negated)
        if isinstance(node, FunctionCall) and len(node.arguments) == 2:
            if node.name == "is_substring":
                return self._contains(node, wanted)
            if node.name in _ORDERINGS:
                return self._ordered(node, wanted)
        tested = variable(node)
        return bool(tested and self._pick(tested, lambda value: bool(value) == wanted, "1", ""))

    def keep_numeric(self, call: FunctionCall) -> None:
        """A comparison of numbers aborts on a property that is not set."""
        for index, tested in enumerate(map(variable, call.arguments[:2])):
            if tested and (bound := constant_argument(call, 1 - index)):
                self._pick(tested, lambda value: _number(value) is not None, bound)

    def _any(self, operands: Sequence[Node], wanted: bool, depth: int) -> bool:
        return any(self.steer(operand, wanted, depth) for operand in operands)

    def _all(self, operands: Sequence[Node], wanted: bool, depth: int) -> bool:
        # An operand that properties do not decide is no reason to leave the others.
        return all([self.steer(operand, wanted, depth) for operand in operands])  # noqa: C419

    def _equal(self, node: Comparison, wanted: bool) -> bool:
        if not (pair := _variable_and_constant(node.children)):
            return False
        _, tested, text = pair
        return self._pick(tested, lambda value: (value == text) == wanted, text, "other")

    def _contains(self, node: FunctionCall, wanted: bool) -> bool:
        if not (pair := _variable_and_constant(node.arguments)):
            return False
        index, tested, text = pair
        if index == 0:
            return self._pick(tested, lambda value: (value in text) == wanted, text, "other")
        earlier = self._needles.get(tested)
        if wanted and earlier and text not in earlier:
            self.values[tested] = self._needles[tested] = f"{earlier} {text}"
        is_new = tested not in self.values
        holds = self._pick(tested, lambda value: (text in value) == wanted, text, "")
        if is_new and self.values.get(tested) == text:
            self._needles[tested] = text
        return holds

    def _ordered(self, node: FunctionCall, wanted: bool) -> bool:
        pair = _variable_and_constant(node.arguments)
        if not pair or (bound := _number(pair[2])) is None:
            return False
        is_smaller = (pair[0] == 0) == (node.name == "less_than_int")

        def fits(value: str) -> bool:
            number = _number(value)
            return (
                number is not None and (number < bound if is_smaller else number > bound) == wanted
            )

        return self._pick(pair[1], fits, *(str(bound + step) for step in (0, -1, 1)))

    def _pick(self, tested: Variable, fits: Callable[[str], bool], *candidates: str) -> bool:
        if tested.key in self._given:
            self.values[tested] = self._given[tested.key]
        if tested in self.values:
            return fits(self.values[tested])
        has_default = not tested.file or tested.file.endswith("/system/build.prop")
        if fits(self._defaults.get(tested.key, "") if has_default else ""):
            return True
        for candidate in filter(fits, candidates):
            self.values[tested] = candidate
            return True
        return False


def _variable_and_constant(sides: Sequence[Node]) -> tuple[int, Variable, str] | None:
    """Which of two sides is a property, that property, and the other side's text."""
    for index, side in enumerate(sides):
        tested, text = variable(side), constant(sides[1 - index])
        if tested and text is not None:
            return index, tested, text
    return None


def _number(text: str) -> int | None:
    return parse_int(to_bytes(text))
