"""Why a script came to abort.

As a script runs, each comparison and each failed function leaves a reason on a trail. The
evaluator drops a reason as soon as it has no bearing on what runs next, so at an abort the trail
holds just what led there. Reasons are put into words only then.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from edify.source import Source
from edify.syntax import Literal, Node
from edify.text import printable, to_text

MAX_NOTES = 12
_LONGEST = 120  # bytes of a value or of source text in a note


class Reason(NamedTuple):
    """`adverse` is set when something came out false, and clear when it merely chose a branch."""

    node: Node
    adverse: bool
    words: Callable[[], str]


def notes(script: Source, trail: list[Reason]) -> list[str]:
    """Lists what came out false, and then whatever held after the last of that."""
    last = max((index for index, reason in enumerate(trail) if reason.adverse), default=0)
    telling = [reason for index, reason in enumerate(trail) if reason.adverse or index >= last]
    lines = [
        f"line {script.line(node.start)}: {words()}" for node, _, words in telling[-MAX_NOTES:]
    ]
    if len(telling) > MAX_NOTES:
        lines.insert(0, f"{len(telling) - MAX_NOTES} earlier reasons are left out")
    return list(dict.fromkeys(lines))


def show_value(value: bytes) -> str:
    text = to_text(value[:_LONGEST]).replace("\\", "\\\\").replace('"', '\\"')
    text = printable(text.replace("\n", "\\n").replace("\t", "\\t"))
    return f'"{text}"' + (f"... ({len(value)} bytes)" if len(value) > _LONGEST else "")


def show_code(script: Source, node: Node) -> str:
    """Returns a node's source on one line, without its middle if it is long."""
    code = re.sub(rb"\n[ \t]*", b" ", script.text(node.span))
    if len(code) > _LONGEST:
        code = code[: _LONGEST - 40] + b" ... " + code[-35:]
    return printable(code)


def compared(script: Source, sides: tuple[Node, Node], values: tuple[bytes, bytes]) -> str:
    """Takes a literal for what was expected, and the other side for what was found."""
    found = subject(sides)
    expected = "anything else" if values[0] == values[1] else show_value(values[1 - found])
    if not isinstance(sides[1 - found], Literal):
        expected += f" (from {show_code(script, sides[1 - found])})"
    if isinstance(sides[found], Literal):
        return f"got {show_value(values[found])}, expected {expected}"
    return f"{show_code(script, sides[found])} is {show_value(values[found])}, expected {expected}"


def subject(sides: tuple[Node, Node]) -> int:
    """Says which side of a comparison is the one being tested."""
    return int(isinstance(sides[0], Literal) and not isinstance(sides[1], Literal))
