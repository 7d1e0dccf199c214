"""Warnings for what parses, and does not do what it seems to."""

import re
from collections.abc import Container, Iterator

from edify.findings import Finding, error, warning
from edify.numbers import parse_int
from edify.reasons import show_code
from edify.source import Span
from edify.statements import is_call, is_choice
from edify.syntax import (
    And,
    Comparison,
    FunctionCall,
    Literal,
    Node,
    Not,
    Or,
    Script,
    Sequence,
    walk,
)
from edify.text import to_text

_ESCAPE = re.compile(rb"\\(x00|.)", re.DOTALL)
# Other backslashes are as likely to be part of a banner's drawing.
_FOREIGN_ESCAPES = (b"r", b"0", b"e", b"'")
_LOOKS_FALSE = (b"0", b"false")
_LOOKS_OCTAL = re.compile(rb"0+[1-7][0-7]+")
_LEADING_COMMA = re.compile(rb"\s*\(\s*,")
_NEVER_TRUE = ("set_perm", "set_perm_recursive", "set_metadata", "set_metadata_recursive")


def ignored_tail(script: Script) -> Iterator[Finding]:
    """Android stops reading at a NUL or at an unclosed string, and runs what came before."""
    if not script.ignored:
        return
    from edify.diagnosis import ignored_text

    if mistake := ignored_text(script):
        found = warning(script, mistake.span, "ignored-text", mistake.message, mistake.hint)
        yield found._replace(kind=mistake.code)


def traps(script: Script) -> Iterator[Finding]:
    yield from ignored_tail(script)
    has_escapes = b"\\" in script.source
    for node in walk(script.root):
        if isinstance(node, Literal):
            if has_escapes and script.source.find(b"\\", node.start, node.end) >= 0:
                yield from _escapes(script, node)
            continue
        for condition in _conditions(node):
            yield from _fixed_answer(script, condition)
        if isinstance(node, FunctionCall):
            yield from _arguments(script, node)
        elif isinstance(node, Sequence):
            yield from _idle_statements(script, node)
        elif isinstance(node, Comparison):
            yield from _negated_side(script, node)


def uncalled_last_function(script: Script, functions: Container[str]) -> Iterator[Finding]:
    """A script's last statement is its value, so text there is a mistake only if it is a name."""
    last = script.root.operands[-1] if isinstance(script.root, Sequence) else script.root
    if isinstance(last, Literal) and to_text(script.source[last.start : last.end]) in functions:
        yield _only_text(script, last)


def _escapes(script: Script, literal: Literal) -> Iterator[Finding]:
    for escape in _ESCAPE.finditer(script.source, literal.start, literal.end):
        span = Span(*escape.span())
        if escape[1] == b"x00":
            hint = "a string cannot hold a NUL; put the bytes in a file of the package"
            yield warning(script, span, "escape", "\\x00 ends this string here", hint)
            return
        if escape[1] in _FOREIGN_ESCAPES:
            message = f"{escape[0].decode()} is no escape in edify, so the backslash stays"
            yield warning(script, span, "escape", message, r"the escapes are \n \t \" \\ and \xHH")
            return


def _conditions(node: Node) -> list[Node]:
    """Returns the children whose truth decides something."""
    if isinstance(node, And | Or):
        return node.operands[:-1]
    if isinstance(node, Not) or is_choice(node):
        return list(node.children[:1])
    return list(node.children) if is_call(node, "assert") else []


def _fixed_answer(script: Script, condition: Node) -> Iterator[Finding]:
    if isinstance(condition, Literal) and condition.value in _LOOKS_FALSE:
        message = f"{show_code(script, condition)} is true"
        yield warning(script, condition.span, "fixed-condition", message, 'only "" is false')
    elif isinstance(condition, FunctionCall) and condition.name == "run_program":
        message = "run_program() gives the exit status, which is true even when the program fails"
        hint = 'compare it: run_program(...) == "0"'
        yield warning(script, condition.name_span, "fixed-condition", message, hint)
    elif isinstance(condition, FunctionCall) and condition.name in _NEVER_TRUE:
        message = f"{condition.name}() is false even when it succeeds"
        hint = "call it as a statement of its own"
        yield warning(script, condition.name_span, "fixed-condition", message, hint)


def _arguments(script: Script, call: FunctionCall) -> Iterator[Finding]:
    if comma := _LEADING_COMMA.match(script.source, call.name_span.end):
        span = Span(comma.end() - 1, comma.end())
        message = "a comma at the start is skipped, and stands for no argument"
        yield warning(script, span, "leading-comma", message, 'write "" for an empty argument')
    if call.name not in ("less_than_int", "greater_than_int"):
        return
    for argument in call.arguments:
        if not isinstance(argument, Literal):
            continue
        shown, number = show_code(script, argument), parse_int(argument.value)
        if number is None:
            message = f"{shown} is no integer, so {call.name}() aborts"
            yield error(
                script, argument.span, "bad-number", message, "write 64 bits, as 42 or 0x2a"
            )
        elif _LOOKS_OCTAL.fullmatch(argument.value):
            message = f"{shown} is decimal here: {number}"
            hint = "only modes and ids are octal after a 0"
            yield warning(script, argument.span, "leading-zero", message, hint)


def _idle_statements(script: Script, sequence: Sequence) -> Iterator[Finding]:
    for statement in sequence.operands[:-1]:
        if isinstance(statement, Comparison):
            message = "nothing looks at the result of this comparison"
            hint = 'put it in assert(...), or add || abort("why")'
            yield warning(script, statement.span, "no-effect", message, hint)
        elif isinstance(statement, Literal) and statement.value:
            yield _only_text(script, statement)


def _only_text(script: Script, statement: Literal) -> Finding:
    message = f"{show_code(script, statement)} is only text, and does nothing"
    hint = 'a call needs parentheses: name("argument");'
    return warning(script, statement.span, "no-effect", message, hint)


def _negated_side(script: Script, comparison: Comparison) -> Iterator[Finding]:
    left = comparison.left
    if isinstance(left, Not) and script.source.startswith(b"!", left.start):
        message = '"!" applies before the comparison, so this compares "t" or ""'
        yield warning(script, left.span, "precedence", message, "write a != b, or !(a == b)")
