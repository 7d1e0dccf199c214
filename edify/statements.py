"""What can be told of a script's calls without running it."""

from collections.abc import Iterator
from enum import Enum, auto

from edify.syntax import And, Concat, FunctionCall, If, Literal, Node, Or, Sequence
from edify.text import to_text

_MOST_JOINED = 16  # levels of concat that a constant is followed through


class Branch(Enum):
    """Brackets the calls that run only on some condition."""

    ENTER = auto()
    LEAVE = auto()


def flow(root: Node) -> Iterator[FunctionCall | Branch]:
    """Yields the calls in the order of the source, with the branches around them."""
    pending: list[Node | Branch] = [root]
    while pending:
        item = pending.pop()
        if isinstance(item, FunctionCall | Branch):
            yield item
        if isinstance(item, Branch):
            continue
        if isinstance(item, And | Or) or is_choice(item):
            for child in reversed(item.children[1:]):
                pending += Branch.LEAVE, child, Branch.ENTER
            pending += item.children[:1]
        else:
            pending += [child for child in reversed(item.children) if type(child) is not Literal]


def is_choice(node: Node) -> bool:
    """Tells whether this is an `if` or `ifelse`, whose children are a condition and branches."""
    return isinstance(node, If) or is_call(node, "ifelse")


def is_call(node: Node, name: str) -> bool:
    return isinstance(node, FunctionCall) and node.name == name


def constant(node: Node, depth: int = _MOST_JOINED) -> str | None:
    """Returns the text of a literal, or of literals that are joined."""
    if isinstance(node, Literal):
        return to_text(node.value)
    if not depth or not (isinstance(node, Concat) or is_call(node, "concat")):
        return None
    parts = [constant(child, depth - 1) for child in node.children]
    return None if None in parts else "".join(filter(None, parts))


def constant_argument(call: FunctionCall, index: int) -> str | None:
    """Returns the argument's constant text, or None if it is missing or not constant."""
    return constant(call.arguments[index]) if index < len(call.arguments) else None


def discarded_calls(root: Node) -> Iterator[FunctionCall]:
    """Yields the calls whose result nothing looks at, so that their failure goes unnoticed."""
    pending = [(root, True)]
    while pending:
        node, discarded = pending.pop()
        if type(node) is Literal:
            continue
        if discarded and isinstance(node, FunctionCall):
            yield node
        if isinstance(node, Sequence):
            pending += [(operand, True) for operand in node.operands[:-1]]
            pending.append((node.operands[-1], discarded))
        else:
            first_result = _first_child_that_is_the_result(node)
            pending += [
                (child, discarded and index >= first_result)
                for index, child in enumerate(node.children)
            ]


def _first_child_that_is_the_result(node: Node) -> int:
    if is_choice(node):
        return 1
    return len(node.children) - isinstance(node, And | Or)
