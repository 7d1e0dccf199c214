"""Undoes what an editor did to a script: UTF-16, a BOM, CRLF, curly quotes, no last newline.

A script that Android reads to its end is never changed: a CR or a curly quote inside one of its
strings is part of that string. No line moves, so a checker can go on with the mended text and
report positions in it.
"""

import codecs
import re
from collections.abc import Callable
from typing import NamedTuple

from edify.diagnosis import mendable
from edify.encoding import CURLY_CLOSING, CURLY_DOUBLE, CURLY_SINGLE, wide_encoding
from edify.errors import Mistake, ScriptSyntaxError
from edify.lexer import tokenize
from edify.parser import check_size, parse
from edify.source import Source, Span

_CURLY_STRING = re.compile(
    rb"""
        \# [^\n]*                                   # a comment
      | " %(body)s " %(follows)s                    # a sound string
      | " (?P<half> (?: (?! %(double)s ) (?: %(character)s ) )%(some)s )
        (?: %(closing)s ) %(follows)s
      | (?: %(double)s ) (?P<double> (?: %(character)s )%(some)s? ) (?: " | %(double)s ) %(follows)s
      | (?: %(single)s ) (?P<single> (?: %(character)s )%(some)s? ) (?: %(single)s ) %(follows)s
      | (?: %(double)s | %(single)s ) [^\n]*        # never closed on its line: left as it is
      | " [^"\\]* (?: \\. [^"\\]* )*+ "?            # a string of several lines
    """
    % {
        b"double": CURLY_DOUBLE,
        b"closing": CURLY_CLOSING,
        b"single": CURLY_SINGLE,
        b"body": rb'[^"\\\n]* (?: \\[^\n] [^"\\\n]* )*+',
        b"character": rb'[^"\\\n] | \\[^\n]',
        b"some": b"{0,10000}",  # each repeat takes memory, and nobody types a longer string
        b"follows": rb"(?= [ \t]* (?: [,;()+=!&|\#\r\n] | then | else | endif | \Z ) )",
    },
    re.VERBOSE | re.DOTALL,
)
_ESCAPED_CURLY = re.compile(rb"(\\\\)|\\(?:%s)" % CURLY_DOUBLE)

# The mended text and the first place that needed it, or None if there is nothing to mend.
Repair = tuple[bytes, Span] | None


class Mended(NamedTuple):
    """Holds the text, and for each kind of repair the error that a phone would have met."""

    source: bytes
    repairs: list[ScriptSyntaxError]


def mend(source: bytes, name: str) -> Mended:
    """Repairs only what saving can spoil. Too large a script or broken UTF-16 is a syntax error."""
    check_size(source, name)
    repairs = {}
    if encoding := wide_encoding(source):
        source = _recode(source, encoding, name)
        repairs["utf-16"] = ScriptSyntaxError(mendable("utf-16", Span(0, 0)), Source(source, name))
    for code, step in _STEPS:
        if repair := step(source):
            error = ScriptSyntaxError(mendable(code, repair[1]), Source(source, name))
            repairs.setdefault(code, error)
            source = repair[0]
    return Mended(source, list(repairs.values()))


def _recode(source: bytes, encoding: str, name: str) -> bytes:
    try:
        return source.decode(encoding).encode()
    except UnicodeDecodeError as error:
        message = f"the script looks like {encoding.upper()}, but is damaged at byte {error.start}"
        mistake = Mistake("utf-16", Span(0, 0), message, "save it again as UTF-8, with no BOM")
        raise ScriptSyntaxError(mistake, Source(source, name)) from None


def _strays(source: bytes, text: bytes) -> list[Span]:
    """Finds where this character stands outside strings and comments."""
    if text not in source:
        return []
    return [token.span for token in tokenize(source) if token.text == text]


def _replace(source: bytes, spans: list[Span], text: bytes) -> bytes:
    starts = [0, *(span.end for span in spans)]
    ends = [*(span.start for span in spans), len(source)]
    return text.join(source[start:end] for start, end in zip(starts, ends, strict=True))


def _drop_bom(source: bytes) -> Repair:
    marks = _strays(source, codecs.BOM_UTF8)
    return (_replace(source, marks, b""), marks[0]) if marks else None


def _unix_line_ends(source: bytes) -> Repair:
    strays = _strays(source, b"\r")
    if b"\r" in source and b"\n" not in source and (strays or _last_comment(source)):
        first = source.index(b"\r")  # classic Mac OS: here a CR ends a comment too
        return source.replace(b"\r", b"\n"), Span(first, first + 1)
    if not strays:
        return None
    *lines, last = source.split(b"\n")
    source = b"\n".join([*(line.rstrip(b"\r") for line in lines), last])
    return _replace(source, _strays(source, b"\r"), b" "), strays[0]


def _straighten_quotes(source: bytes) -> Repair:
    # A string may hold curly quotes, so only a broken script is searched for strings they delimit.
    found = [
        match
        for match in (_CURLY_STRING.finditer(source) if not source.isascii() else ())
        if match.lastgroup
    ]
    if not found or _is_sound(source):
        return None
    return _CURLY_STRING.sub(_straightened, source), Span(*found[0].span())


def _straightened(match: re.Match[bytes]) -> bytes:
    if not match.lastgroup:
        return match[0]
    return b'"%s"' % _ESCAPED_CURLY.sub(lambda escape: escape[1] or b'\\"', match[match.lastgroup])


def _is_sound(source: bytes) -> bool:
    try:
        return not parse(source, "").ignored
    except ScriptSyntaxError:
        return False


def _last_comment(source: bytes) -> Span | None:
    if b"#" not in source.rpartition(b"\n")[2] or b"\0" in source:
        return None
    return next((token.span for token in tokenize(source) if token.type == "LAST_COMMENT"), None)


def _end_last_comment(source: bytes) -> Repair:
    comment = _last_comment(source)
    return (source + b"\n", comment) if comment else None


_STEPS: list[tuple[str, Callable[[bytes], Repair]]] = [
    ("bom", _drop_bom),
    ("crlf", _unix_line_ends),
    ("curly-quotes", _straighten_quotes),
    ("crlf", _unix_line_ends),  # those that a curly quote had left inside a string
    ("last-comment", _end_last_comment),
]
