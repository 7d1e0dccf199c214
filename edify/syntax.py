"""The syntax tree.

A run of `;`, `+`, `&&` or `||` is one node with a list of operands, so a tree is only as deep as
its script is nested. Parentheses leave no node: as on Android, they widen the span of what they
hold, which is the text that a failed `assert` quotes.
"""

from collections import abc
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from edify.source import Source, Span

MAX_NESTING = 2000


@dataclass(slots=True, eq=False)
class Node:
    start: int
    end: int

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)

    @property
    def children(self) -> abc.Sequence["Node"]:
        return ()


@dataclass(slots=True, eq=False)
class Literal(Node):
    """This is a bare word or a quoted string, with its escapes resolved."""

    value: bytes


@dataclass(slots=True, eq=False)
class FunctionCall(Node):
    name: str
    name_span: Span
    arguments: list[Node]

    @property
    def children(self) -> list[Node]:
        return self.arguments


@dataclass(slots=True, eq=False)
class Not(Node):
    operand: Node

    @property
    def children(self) -> tuple[Node]:
        return (self.operand,)


@dataclass(slots=True, eq=False)
class Comparison(Node):
    """This is `left == right`, or `left != right` when `negated`."""

    left: Node
    right: Node
    negated: bool

    @property
    def children(self) -> tuple[Node, Node]:
        return self.left, self.right


@dataclass(slots=True, eq=False)
class If(Node):
    condition: Node
    then: Node
    otherwise: Node | None

    @property
    def children(self) -> tuple[Node, ...]:
        return self.condition, self.then, *([self.otherwise] if self.otherwise else [])


@dataclass(slots=True, eq=False)
class Chain(Node):
    """This is a run of operands that one operator joins."""

    operands: list[Node]

    @property
    def children(self) -> list[Node]:
        return self.operands


class Sequence(Chain):
    """This is `a; b`."""

    __slots__ = ()


class Or(Chain):
    """This is `a || b`."""

    __slots__ = ()


class And(Chain):
    """This is `a && b`."""

    __slots__ = ()


class Concat(Chain):
    """This is `a + b`."""

    __slots__ = ()


class Script(Source):
    """This is a source that parses, with its tree.

    `ignored` is a tail that Android drops without a word: from a NUL, or from an unclosed string.
    """

    def __init__(self, source: bytes, name: str, root: Node, ignored: Span | None = None) -> None:
        super().__init__(source, name)
        self.root = root
        self.ignored = ignored

    @cached_property
    def calls(self) -> list[FunctionCall]:
        """Lists the calls of every branch, in the order of the source."""
        return [node for node in walk(self.root) if isinstance(node, FunctionCall)]


def walk(node: Node) -> Iterator[Node]:
    """Yields a node and everything below it, in the order of the source."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        pending += reversed(node.children)
