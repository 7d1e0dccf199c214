"""Cuts a script into tokens, where Android's lexer would.

Nothing is an error here: a byte that starts no token is BAD, and a string that never ends is
UNCLOSED. The parser, the formatter and the diagnosis of mistakes all read these same tokens.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from edify.source import Span
from edify.values import c_string

END = "$END"  # lark's name for the end of the input

_TOKEN = re.compile(
    rb"""[ \t\n]* (?:
        (?P<COMMA> , ) | (?P<LPAR> \( ) | (?P<RPAR> \) ) | (?P<SEMICOLON> ; )
      | (?P<QUOTED> " [^"\\]*+ (?: \\. [^"\\]*+ )*+ " )
      | (?: (?P<IF> if ) | (?P<THEN> then ) | (?P<ELSE> else ) | (?P<ENDIF> endif ) ) (?![\w:/.])
      | (?P<WORD> [\w:/.]+ )
      | (?P<PLUS> \+ ) | (?P<EQ> == ) | (?P<NE> != ) | (?P<BANG> ! )
      | (?P<AND> && ) | (?P<OR> \|\| )
      | (?P<COMMENT> \# [^\n]* ) (?=\n)
      | (?P<LAST_COMMENT> \# .* )
      | (?P<UNCLOSED> " .* )
      | (?P<BAD> [\xc2-\xf4] [\x80-\xbf]{1,3} | . )
      | \Z
    )""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|[nt"\\])')
_ESCAPED = {b"\\n": b"\n", b"\\t": b"\t", b'\\"': b'"', b"\\\\": b"\\"}
_NEEDS_ESCAPE = re.compile(rb'[^ -~]|["\\]')
_SPELLINGS = {byte: escape for escape, byte in _ESCAPED.items()}


@dataclass(slots=True, eq=False)
class Token:
    type: str
    text: bytes
    start: int
    end: int

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)


def tokenize(source: bytes) -> Iterator[Token]:
    """Yields the tokens, comments too, and then END. As on Android, a NUL ends the script."""
    source = c_string(source)
    for match in _TOKEN.finditer(source):
        kind = match.lastgroup
        if kind is None:
            break
        start, end = match.span(kind)
        yield Token(kind, source[start:end], start, end)
    yield Token(END, b"", len(source), len(source))


def count_tokens(source: bytes, most: int) -> int:
    """Estimates what `tokenize` would give, up to `most`, and is several times faster."""
    return sum(1 for _ in islice(_TOKEN.finditer(c_string(source)), most))


def literal_value(token: Token) -> bytes:
    """Returns the bytes that a WORD or a QUOTED token stands for."""
    if token.type == "WORD":
        return token.text
    body = token.text[1:-1]
    return c_string(_ESCAPE.sub(_unescape, body)) if b"\\" in body else body


def quote(value: bytes) -> bytes:
    """Returns the quoted string, in printable ASCII, that stands for these bytes."""
    return b'"%s"' % _NEEDS_ESCAPE.sub(_escape, value)


def _unescape(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 16)]) if match[1] else _ESCAPED[match[0]]


def _escape(match: re.Match[bytes]) -> bytes:
    return _SPELLINGS.get(match[0]) or b"\\x%02x" % match[0][0]
