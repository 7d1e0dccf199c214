"""From a script's bytes to its tree.

Lark's LALR parser is fed from lexer.py and builds the nodes as it reduces, so there is no second
tree and no recursion. Where it stops, diagnosis.py works out what the author got wrong.
"""

import gc
import os
import sys
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from edify import syntax
from edify.cache import private_file
from edify.errors import Mistake, ScriptSyntaxError
from edify.lexer import END, Token, count_tokens, literal_value, tokenize
from edify.source import Source, Span
from edify.syntax import MAX_NESTING, Node, Script
from edify.text import to_text

if TYPE_CHECKING:
    import lark

MAX_SCRIPT_SIZE = 16 << 20
MAX_TOKENS = 1_500_000  # time and memory follow these, and not the bytes
_STATES_PER_LEVEL = 10  # of the parser; bare parentheses use them up and leave no node

Parts = list[Any]  # the tokens and nodes that one rule of the grammar matched


def parse(source: bytes, name: str) -> Script:
    """Raises ScriptSyntaxError. Function names are not looked up here."""
    check_size(source, name)
    was_collecting = gc.isenabled()
    gc.disable()  # a tree has no cycles, yet the collector would search it again and again
    try:
        script = _read(source, name)
    finally:
        if was_collecting:
            gc.enable()
    _check_nesting(script)
    return script


def check_size(source: bytes, name: str) -> None:
    if len(source) > MAX_SCRIPT_SIZE:
        message = f"the script is larger than the limit of {MAX_SCRIPT_SIZE >> 20} MiB"
    elif len(source) > MAX_TOKENS and count_tokens(source, MAX_TOKENS + 2) > MAX_TOKENS + 1:
        message = f"the script has more than the limit of {MAX_TOKENS} words, strings and signs"
    else:
        return
    mistake = Mistake("too-large", Span(0, 0), message, "is this file an updater-script?")
    raise ScriptSyntaxError(mistake, Source(source[:1000], name))


def _read(source: bytes, name: str) -> Script:
    from lark import UnexpectedToken

    # Lark asks nothing of a token but its type, and ours are much cheaper to make.
    state: Any = _lark().parse_interactive("").parser_state
    feed, unfinished = state.feed_token, state.state_stack
    try:
        for token in tokenize(source):
            # On Android an unclosed string runs into the end of the input, and that is all.
            if token.type in (END, "UNCLOSED"):
                break
            if token.type != "COMMENT":
                feed(token)
            if len(unfinished) > MAX_NESTING * _STATES_PER_LEVEL:
                raise _too_deep(token.span, Source(source, name))
        root = feed(Token(END, b"", token.start, token.end), True)
    except UnexpectedToken:
        from edify.diagnosis import diagnose

        raise ScriptSyntaxError(diagnose(source, token.start), Source(source, name)) from None
    ignored = Span(token.start, len(source)) if token.start < len(source) else None
    return Script(source, name, root, ignored)


def _check_nesting(script: Script) -> None:
    level = [script.root]
    for _ in range(MAX_NESTING):
        level = [child for node in level for child in node.children]
        if not level:
            return
    raise _too_deep(level[0].span, script)


def _too_deep(span: Span, script: Source) -> ScriptSyntaxError:
    message = f"expressions are nested more than {MAX_NESTING} deep"
    hint = "split this into several statements"
    return ScriptSyntaxError(Mistake("too-deep", span, message, hint), script)


@cache
def _lark() -> "lark.Lark":
    import lark

    tables = f"grammar-{lark.__version__}-{sys.implementation.cache_tag}.pickle"
    with open(os.path.join(os.path.dirname(__file__), "grammar.lark"), encoding="ascii") as file:
        grammar = file.read()
    return lark.Lark(
        grammar,
        parser="lalr",
        lexer="basic",
        keep_all_tokens=True,
        transformer=_TreeBuilder(),
        cache=private_file(tables) or False,
    )


def _chain(kind: type[syntax.Chain], parts: Parts) -> Node:
    left, _, right = parts
    chain = left if isinstance(left, kind) else kind(left.start, left.end, [left])
    chain.operands.append(right)
    chain.end = right.end
    return chain


class _TreeBuilder:
    """Has a method for each rule of grammar.lark."""

    sum = staticmethod(partial(_chain, syntax.Concat))
    conjunction = staticmethod(partial(_chain, syntax.And))
    disjunction = staticmethod(partial(_chain, syntax.Or))
    sequence = staticmethod(partial(_chain, syntax.Sequence))

    def literal(self, parts: Parts) -> Node:
        token = parts[0]
        return syntax.Literal(token.start, token.end, literal_value(token))

    def call(self, parts: Parts) -> Node:
        name, _, *arguments, close = parts
        text = to_text(literal_value(name))
        return syntax.FunctionCall(name.start, close.end, text, name.span, (arguments or [[]])[0])

    def first_argument(self, parts: Parts) -> list[Node]:
        return parts[-1:]

    def next_argument(self, parts: Parts) -> list[Node]:
        arguments: list[Node] = parts[0]
        arguments.append(parts[2])
        return arguments

    def group(self, parts: Parts) -> Node:
        node: Node = parts[1]
        node.start, node.end = parts[0].start, parts[2].end
        return node

    def negation(self, parts: Parts) -> Node:
        return syntax.Not(parts[0].start, parts[1].end, parts[1])

    def conditional(self, parts: Parts) -> Node:
        condition, then, *otherwise = parts[1::2]
        return syntax.If(parts[0].start, parts[-1].end, condition, then, (otherwise or [None])[0])

    def comparison(self, parts: Parts) -> Node:
        left, operator, right = parts
        return syntax.Comparison(left.start, right.end, left, right, negated=operator.type == "NE")

    def semicolons(self, parts: Parts) -> list[Token]:
        return parts

    def ended(self, parts: Parts) -> Node:
        node: Node = parts[0]
        if len(parts[1]) > 1:  # Android's span takes in every `;` but the last
            node.end = parts[1][-2].end
        return node
