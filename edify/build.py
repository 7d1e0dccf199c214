"""Writes scripts by building their tree, so that no value can ever be read as code.

    render([
        comment("Only for this device"),
        or_(equals(call("getprop", "ro.product.device"), device), call("abort", "wrong device")),
        call("set_perm", 0, 0, octal(0o644), path),
    ])

Wherever an expression goes, a str, bytes, int or float stands for a literal.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from edify import syntax
from edify.errors import EdifyError
from edify.lexer import quote, tokenize
from edify.printer import Piece, layout
from edify.source import Span
from edify.syntax import Node
from edify.text import to_bytes

_NOWHERE = Span(0, 0)  # a built node has no source


@dataclass(slots=True, eq=False)
class _Number(syntax.Literal):
    """A number is printed as a bare word, where it can be one."""


@dataclass(frozen=True)
class Comment:
    lines: list[bytes]


@dataclass(slots=True, eq=False)
class _Block(syntax.Sequence):
    """This is a sequence that remembers the comments between its statements."""

    statements: list[Node | Comment]


Expression = Node | str | bytes | int | float
Statement = Node | Comment


def literal(value: str | bytes | int | float) -> Node:
    """Raises EdifyError for a NUL, which no script can hold."""
    if isinstance(value, int):
        return _Number(*_NOWHERE, b"%d" % value)
    if isinstance(value, float):
        return _Number(*_NOWHERE, b"%f" % value)
    return syntax.Literal(*_NOWHERE, _encode(value))


def octal(number: int) -> Node:
    """Writes a mode in the form `0644`."""
    return _Number(*_NOWHERE, b"0%03o" % number)


def hexadecimal(number: int) -> Node:
    """Writes capabilities in the form `0xc0`."""
    return _Number(*_NOWHERE, b"0x%x" % number)


def call(name: str, *arguments: Expression) -> Node:
    return syntax.FunctionCall(
        *_NOWHERE, name, _NOWHERE, [_node(argument) for argument in arguments]
    )


def or_(first: Expression, *rest: Expression) -> Node:
    return _chain(syntax.Or, first, rest)


def and_(first: Expression, *rest: Expression) -> Node:
    return _chain(syntax.And, first, rest)


def concat(first: Expression, *rest: Expression) -> Node:
    return _chain(syntax.Concat, first, rest)


def equals(left: Expression, right: Expression) -> Node:
    return syntax.Comparison(*_NOWHERE, _node(left), _node(right), negated=False)


def not_equals(left: Expression, right: Expression) -> Node:
    return syntax.Comparison(*_NOWHERE, _node(left), _node(right), negated=True)


def not_(operand: Expression) -> Node:
    return syntax.Not(*_NOWHERE, _node(operand))


def if_(
    condition: Expression, then: Iterable[Statement], otherwise: Iterable[Statement] = ()
) -> Node:
    others = list(otherwise)
    return syntax.If(
        *_NOWHERE, _node(condition), sequence(then), sequence(others) if others else None
    )


def sequence(statements: Iterable[Statement]) -> Node:
    """Makes one expression of statements. Edify has no empty block, so with none it is `""`."""
    statements = list(statements)
    nodes = [statement for statement in statements if isinstance(statement, Node)]
    if not nodes:
        return sequence([*statements, literal("")])
    return _Block(*_NOWHERE, nodes, statements)


def comment(text: str) -> Comment:
    """Each line of the text becomes a line of the comment."""
    return Comment([(b"# " + line).rstrip() for line in re.split(rb"\r\n?|\n", _encode(text))])


def render(statements: Iterable[Statement]) -> bytes:
    """Lays a script out as `edify fmt` would. Nodes of a parsed script may be among these."""
    return layout(list(_pieces(sequence(statements))))


def _encode(value: str | bytes) -> bytes:
    data = to_bytes(value) if isinstance(value, str) else value
    if b"\0" in data:
        raise EdifyError(f"{value[:80]!r} cannot go into a script: a NUL byte would cut it short")
    return data


def _node(expression: Expression) -> Node:
    return expression if isinstance(expression, Node) else literal(expression)


def _chain(kind: type[syntax.Chain], first: Expression, rest: tuple[Expression, ...]) -> Node:
    return kind(*_NOWHERE, [_node(each) for each in (first, *rest)]) if rest else _node(first)


_MARKS = {
    token.text.decode(): Piece(token.type, token.text)
    for token in tokenize(b"; , ( ) || && == != + ! if then else endif")
}
_OPERATORS: dict[type[Node], str] = {syntax.Or: "||", syntax.And: "&&", syntax.Concat: "+"}
_LOOSEST_FIRST = (syntax.Sequence, syntax.Or, syntax.And, syntax.Comparison, syntax.Concat, Node)


def _pieces(node: Node) -> Iterator[Piece]:
    match node:
        case syntax.Literal():
            yield _word(node.value) if isinstance(node, _Number) else _string(node.value)
        case syntax.FunctionCall():
            yield from (_word(_encode(node.name)), _MARKS["("])
            yield from _operands(node.arguments, ",", syntax.Or)
            yield _MARKS[")"]
        case syntax.Not():
            yield _MARKS["!"]
            yield from _operands([node.operand], "", Node)
        case syntax.Comparison():
            yield from _operands(node.children, "!=" if node.negated else "==", syntax.Concat)
        case syntax.If():
            yield from _conditional(node)
        case syntax.Sequence():
            yield from _statements(node.statements if isinstance(node, _Block) else node.operands)
        case _:
            yield from _operands(node.children, _OPERATORS[type(node)], type(node))


def _operands(nodes: Iterable[Node], separator: str, loosest: type[Node]) -> Iterator[Piece]:
    """Puts parentheses around the operands that bind less tightly than `loosest`."""
    looser = _LOOSEST_FIRST[: _LOOSEST_FIRST.index(loosest)]
    for index, node in enumerate(nodes):
        if index:
            yield _MARKS[separator]
        if isinstance(node, looser):
            yield from (_MARKS["("], *_pieces(node), _MARKS[")"])
        else:
            yield from _pieces(node)


def _conditional(node: syntax.If) -> Iterator[Piece]:
    yield _MARKS["if"]
    yield from _operands([node.condition], "", syntax.Or)
    for keyword, branch in zip(("then", "else"), node.children[1:], strict=False):
        yield _MARKS[keyword]
        yield from _statements([branch])
    yield _MARKS["endif"]


def _statements(statements: Iterable[Statement]) -> Iterator[Piece]:
    for statement in statements:
        if isinstance(statement, Comment):
            yield from (Piece("COMMENT", line, newlines=1) for line in statement.lines)
            continue
        yield from _pieces(statement)
        if not isinstance(statement, syntax.Sequence):
            yield _MARKS[";"]


def _string(value: bytes) -> Piece:
    return Piece("QUOTED", quote(value))


def _word(value: bytes) -> Piece:
    token = next(tokenize(value))
    return Piece("WORD", value) if token.type == "WORD" and token.text == value else _string(value)
