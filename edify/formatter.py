"""Formats a script: mends it, makes sure that it parses whole, and lays its tokens out anew.

A failed `assert` quotes its argument's source, so those arguments are kept byte for byte.
"""

from collections.abc import Iterator

from edify.diagnosis import ignored_text
from edify.errors import ScriptSyntaxError
from edify.lexer import END, tokenize
from edify.mending import Mended, mend
from edify.parser import parse
from edify.printer import Piece, layout
from edify.syntax import Script


def format_script(source: bytes, name: str) -> Mended:
    """Raises ScriptSyntaxError if the script does not parse, or Android would drop its tail."""
    source, repairs = mend(source, name)
    script = parse(source, name)
    if ignored := ignored_text(script):
        raise ScriptSyntaxError(ignored, script)
    return Mended(layout(list(_pieces(script))), repairs)


def _pieces(script: Script) -> Iterator[Piece]:
    source, quoted = script.source, _quoted_by_assert(script)
    done = 0
    for token in tokenize(source):
        if token.start < done or token.type == END:
            continue
        newlines = source.count(b"\n", done, token.start)
        done = quoted.get(token.start, token.end)
        if token.start in quoted:
            yield Piece("QUOTED", source[token.start : done], newlines)
        else:
            yield Piece(token.type, token.text.rstrip(b" \t\r"), newlines)


def _quoted_by_assert(script: Script) -> dict[int, int]:
    """Returns the start and the end of each argument of an assert."""
    return {
        argument.start: argument.end
        for call in script.calls
        if call.name == "assert"
        for argument in call.arguments
    }
