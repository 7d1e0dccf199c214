"""Property values that get a script past its own guards.

A guard is a condition whose one outcome aborts: an argument of assert, what comes before
`|| abort(...)`, or an `if` with an abort in a branch. Each is steered to its other outcome by
giving values to the properties in it, the first alternative first. A value, once given, stays; so
does one that the user gave, and then the script gives its own answer. AROMA's config has guards
too, which end in `exit`. A script that writes only on certain models is given the first of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from edify import syntax
from edify.numbers import parse_int
from edify.statements import constant, constant_argument, is_call, is_choice
from edify.syntax import And, Comparison, FunctionCall, Literal, Node, Not, Or, Script, walk
from edify.text import to_bytes
from updater.effects import script_effects

_MAX_DEPTH = 30
_MOST_MODELS = 100
_SYSTEM_FILES = ("/default.prop", "/prop.default")  # what recovery's properties are read from
_READERS = ("getprop", "file_getprop", "sysprop", "property_get")  # the last two are AROMA's
_MODEL_KEYS = ("ro.product.device", "ro.build.product", "ro.product.model", "ro.product.name")
_ORDERINGS = ("less_than_int", "greater_than_int")


class Variable(NamedTuple):
    file: str  # "" for a system property
    key: str


Values = dict[Variable, str]


def variable(node: Node) -> Variable | None:
    if isinstance(node, FunctionCall) and node.name in _READERS:
        match node.name, list(map(constant, node.arguments)):
            case "getprop" | "sysprop" | "property_get", [str(key)]:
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
    for condition in _models_served(script):
        solver.steer(condition, True, _MAX_DEPTH)
    return solver.values


def put_in_values(script: Script, read: Callable[[Variable], str | None]) -> None:
    """Replaces each operand whose value `read` knows, since the package brings that file."""

    def known(node: Node) -> Node:
        found = variable(node)
        text = read(found) if found and found.file else None
        return node if text is None else Literal(node.start, node.end, to_bytes(text))

    for node in walk(script.root):
        if isinstance(node, Comparison):
            node.left, node.right = known(node.left), known(node.right)
        elif isinstance(node, FunctionCall):
            node.arguments[:] = map(known, node.arguments)


def _models_served(script: Script) -> list[Node]:
    """Gives the first test of the model, if no guard has one and every write is behind one."""
    if any(_tests_model(test) for node in walk(script.root) for test, _ in _guards(node)):
        return []
    choices = [
        n for n in walk(script.root) if is_choice(n) and any(map(_tests_model, n.children[:1]))
    ]
    writes = [one.span.start for one in script_effects(script) if one.is_lasting]
    serving = [node for node in choices[:_MOST_MODELS] if _count_inside(writes, node.children[1:2])]
    is_all_behind = _count_inside(writes, serving) == len(writes)
    return [serving[0].children[0]] if serving and is_all_behind else []


def _tests_model(condition: Node) -> bool:
    return any(found.key in _MODEL_KEYS for found in map(variable, walk(condition)) if found)


def _count_inside(places: Sequence[int], nodes: Sequence[Node]) -> int:
    return sum(any(node.start <= place < node.end for node in nodes) for place in places)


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
    return any(
        is_call(statement, "abort") or is_call(statement, "exit") for statement in statements
    )


class _Solver:
    def __init__(self, given: Mapping[str, str], defaults: Mapping[str, str]) -> None:
        self._given = given
        self._defaults = defaults
        self._needles: dict[Variable, str] = {}  # the latest value that only has to contain things
        self.values: Values = {}

    def steer(self, node: Node, wanted: bool, depth: int) -> bool:
        """Tells whether the node now has the wanted truth, as far as properties decide it."""
        if not depth:
            return False
        if isinstance(node, Not):
            return self.steer(node.operand, not wanted, depth - 1)
        if isinstance(node, And | Or):
            results = (self.steer(operand, wanted, depth - 1) for operand in node.operands)
            # An operand that properties do not decide is no reason to leave the others.
            return any(results) if isinstance(node, Or) == wanted else all(list(results))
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
    """Says which of two sides is a property, that property, and the other side's text."""
    for index, side in enumerate(sides):
        tested, text = variable(side), constant(sides[1 - index])
        if tested and text is not None:
            return index, tested, text
    return None


def _number(text: str) -> int | None:
    return parse_int(to_bytes(text))
