"""Names the mistake behind a syntax error, and the place where it starts.

A parser stops at the first token that cannot go on, which is often a line after the mistake: past
a missing `;`, or past the text that a missing quote turned inside out. So this looks around that
token for the causes that people meet, most telling first. It never decides whether a script parses.
"""

import codecs
import re
import unicodedata
from itertools import pairwise

from edify.encoding import CURLY_CLOSING, CURLY_DOUBLE, CURLY_SINGLE, wide_encoding
from edify.errors import Mistake
from edify.lexer import END, Token, tokenize
from edify.source import Span
from edify.syntax import Script
from edify.text import one_line, printable, to_text

_CURLY = re.compile(CURLY_DOUBLE + b"|" + CURLY_SINGLE)
_CURLY_CLOSE = re.compile(rb"(?:%s)(?=[ \t]*[,;)])" % CURLY_CLOSING)
_PLACEHOLDER = re.compile(rb"%[\w.-]+%|@[\w.-]+@|\$\{[\w.-]+\}|\$\w+|\{\{ *[\w.-]+ *\}\}|<[\w-]+>")
_ENDS_LIKE_CODE = re.compile(rb"(?:[);,|&+]|then)\s*(?:#.*)?$")
_OPERAND_STARTS = {"WORD", "QUOTED", "LPAR", "BANG", "IF"}
_OPERAND_ENDS = {"WORD", "QUOTED", "RPAR", "ENDIF"}
_TEXT = {"WORD", "BAD"}
_QUOTE_IT = "a bare word holds only letters, digits and _ : / . so put this one in double quotes"
_ADVICE = {
    b"'": 'strings take double quotes: "text"',
    b"&": 'write "&&" for "and"',
    b"|": 'write "||" for "or"',
    b"=": 'write "==" or "!=" to compare; edify has no variables',
    b"<": "compare numbers with less_than_int(a, b)",
    b">": "compare numbers with greater_than_int(a, b)",
    b"{": "write: if CONDITION then ... else ... endif",
    b"\\": "a statement goes on over any number of lines without a backslash",
}
_MENDABLE = {
    "utf-16": "the script is saved as UTF-16 (or UTF-32), and Android reads it a byte at a time",
    "bom": "the script has a byte-order mark (BOM), which Android does not accept",
    "crlf": "the script has Windows line ends (CRLF) or a stray CR, which Android does not accept",
    "curly-quotes": 'curly quotes stand where a string needs straight ones (")',
    "last-comment": "the comment on the last line has no newline after it",
}


def mendable(code: str, span: Span) -> Mistake:
    """Describes a mistake that `mending.mend` puts right."""
    return Mistake(code, span, _MENDABLE[code], "`edify fmt` mends it")


def diagnose(source: bytes, offset: int) -> Mistake:
    """Returns the likely mistake, given the offset of the token at which the parser stopped."""
    if wide_encoding(source):
        return mendable("utf-16", Span(0, 2))
    if source.startswith(b"PK\3\4"):
        hint = "unzip it: the script is META-INF/com/google/android/updater-script"
        return Mistake("zip", Span(0, 4), "this is a zip, not a script", hint)
    tokens = [token for token in tokenize(source) if token.type != "COMMENT"]
    at = next(index for index, token in enumerate(tokens) if token.start >= offset)
    at_end = tokens[at].type in (END, "UNCLOSED", "LAST_COMMENT")
    return (
        (_cut_short(source) if at_end else None)
        or _editor_damage(tokens[at])
        or _missing_quote(source, tokens, at)
        or _foreign_text(source, tokens, at)
        or _bad_structure(source, tokens, at)
    )


def ignored_text(script: Script) -> Mistake | None:
    """Says why Android drops the tail of a script that parses, if it does."""
    if not script.ignored:
        return None
    if wide_encoding(script.source):
        return mendable("utf-16", Span(0, 2))
    message = "this string is never closed, so Android ignores the rest of the script"
    unclosed = Mistake("missing-quote", script.ignored, message, 'add the missing "')
    return _cut_short(script.source) or unclosed


def _cut_short(source: bytes) -> Mistake | None:
    at = source.find(b"\0")
    if at < 0:
        return None
    message = "a NUL byte ends the script here, and Android ignores the rest"
    return Mistake("nul", Span(at, at + 1), message, "remove it; the file may be damaged")


def _editor_damage(token: Token) -> Mistake | None:
    if token.type == "LAST_COMMENT":
        return mendable("crlf" if b"\r" in token.text else "last-comment", token.span)
    if token.text == b"\r":
        return mendable("crlf", token.span)
    if token.text == codecs.BOM_UTF8:
        return mendable("bom", token.span)
    if _CURLY.fullmatch(token.text):
        return mendable("curly-quotes", token.span)
    return None


def _missing_quote(source: bytes, tokens: list[Token], at: int) -> Mistake | None:
    runaway = _runaway_string(source, tokens, at)
    if not runaway:
        return None
    line_start = source.rfind(b"\n", 0, runaway.start) + 1
    if curly := _CURLY_CLOSE.search(source, line_start, _line_end(source, runaway.start)):
        return mendable("curly-quotes", Span(*curly.span()))
    line = [token for token in tokens if line_start <= token.start <= runaway.start]
    unclosed = runaway
    # A string that touches a word shows where quoted and unquoted text changed places.
    for index, (left, right) in enumerate(pairwise(line)):
        if left.end != right.start:
            continue
        if left.type in _TEXT and right.text.startswith(b'"'):
            while index and line[index - 1].type in _TEXT:
                index -= 1
            span = Span(line[index].start, right.start + 1)
            return Mistake("missing-quote", span, "this string has no opening quote", 'add the "')
        if left.type == "QUOTED" and right.type in (*_TEXT, "QUOTED", "UNCLOSED"):
            unclosed = left
            break
    hint = 'add the "; a quote inside a string is written \\"'
    return Mistake("missing-quote", unclosed.span, "this string has no closing quote", hint)


def _runaway_string(source: bytes, tokens: list[Token], at: int) -> Token | None:
    """Finds a string, in the statement or on the line of the error, that has swallowed code."""
    first = at
    while first and tokens[first - 1].type != "SEMICOLON":
        first -= 1
    line_end = _line_end(source, tokens[at].start)
    for token in tokens[first:]:
        if token.start > line_end:
            break
        if token.type == "UNCLOSED":
            return token
        first_line, newline, _ = token.text.partition(b"\n")
        if newline and _ENDS_LIKE_CODE.search(first_line[-200:]):
            return token
    return None


def _line_end(source: bytes, offset: int) -> int:
    end = source.find(b"\n", offset)
    return len(source) if end < 0 else end


def _foreign_text(source: bytes, tokens: list[Token], at: int) -> Mistake | None:
    """Finds text that belongs to a template or to another language."""
    token = tokens[at]
    for word in tokens[max(at - 2, 0) : at + 1]:
        if word.type == "WORD" and source.startswith((b"//", b"/*"), word.start):
            message = "this is not how edify writes a comment"
            return Mistake("foreign-comment", word.span, message, 'start the line with "#"')
    if placeholder := _PLACEHOLDER.match(source, token.start):
        message = f"{to_text(placeholder[0])} is a placeholder that was never filled in"
        hint = "this is a template: run the build step that fills it, or write the value here"
        return Mistake("placeholder", Span(*placeholder.span()), message, hint)
    if source.startswith(b"#!"):
        message = f"unexpected {_named(token)} in what looks like a shell script"
        hint = "a shell installer goes in update-binary; updater-script holds edify"
        return Mistake("shell-script", token.span, message, hint)
    if token.type != "BAD":
        return None
    plain = token.text.isascii() and to_text(token.text).isprintable()
    hint = _ADVICE.get(token.text, _QUOTE_IT if plain else "remove it, or put it inside a string")
    return Mistake("bad-character", token.span, f"unexpected {_named(token)}", hint)


def _bad_structure(source: bytes, tokens: list[Token], at: int) -> Mistake:
    token = tokens[at]
    if at == 0 and token.type == END:
        hint = "an updater-script needs at least one; with a shell update-binary it is never read"
        return Mistake("empty", Span(0, 0), "the script has no statement", hint)
    previous = tokens[at - 1] if at else None
    opener, keyword = _innermost(tokens[:at])
    if opener and opener.type == "IF" and (word := _shell_keyword(tokens[: at + 1], opener)):
        hint = "write: if A then ... else if B then ... endif endif"
        return Mistake("unexpected", word.span, f"{_named(word)} is not a keyword of edify", hint)
    if previous and previous.type in _OPERAND_ENDS and token.type in _OPERAND_STARTS:
        return _missing_separator(source, tokens, at, opener, keyword)
    complete = previous and previous.type in (*_OPERAND_ENDS, "SEMICOLON")
    if opener and (token.type == END or (complete and _closes_another(opener, token))):
        return _unclosed(opener, keyword)
    if not complete:
        hint = 'a string, a call, "if", "!" or "(" must come here'
    elif keyword == "IF":
        hint = '"then" must follow the condition'
    elif token.type == "COMMA":
        hint = 'commas only separate arguments; is there a ")" too many before it?'
    else:
        hint = "nothing before it is left for it to continue or close"
    span = previous.span if previous and token.type == END else token.span
    return Mistake("unexpected", span, f"unexpected {_named(token)}", hint)


def _shell_keyword(tokens: list[Token], opener: Token) -> Token | None:
    inside = (token for token in tokens if token.start > opener.start)
    return next((token for token in inside if token.text in (b"fi", b"elif", b"elseif")), None)


def _closes_another(opener: Token, token: Token) -> bool:
    return token.type in (("THEN", "ELSE", "ENDIF") if opener.type == "LPAR" else ("RPAR",))


def _innermost(tokens: list[Token]) -> tuple[Token | None, str]:
    """Returns the `(` or `if` that is still open after these tokens, and its latest keyword."""
    stack: list[tuple[Token | None, str]] = [(None, "")]
    for token in tokens:
        if token.type in ("LPAR", "IF"):
            stack.append((token, token.type))
        elif token.type in ("THEN", "ELSE"):
            stack[-1] = stack[-1][0], token.type
        elif token.type in ("RPAR", "ENDIF"):
            stack.pop()
    return stack[-1]


def _unclosed(opener: Token, keyword: str) -> Mistake:
    if opener.type == "LPAR":
        return Mistake("unclosed", opener.span, 'this "(" is never closed', 'add the missing ")"')
    missing = "then" if keyword == "IF" else "endif"
    hint = 'write: if CONDITION then ... endif; an "else if" needs an "endif" of its own'
    return Mistake("unclosed", opener.span, f'this "if" has no "{missing}"', hint)


def _missing_separator(
    source: bytes, tokens: list[Token], at: int, opener: Token | None, keyword: str
) -> Mistake:
    """Two operands stand side by side."""
    previous, token = tokens[at - 1], tokens[at]
    gap = Span(previous.end, previous.end)
    same_line = b"\n" not in source[previous.end : token.start]
    if previous.type == "QUOTED" and token.type in ("WORD", "QUOTED") and gap.end == token.start:
        hint = 'a quote inside a string is written \\"; between two values goes "," or "+"'
        message = f"this quote ends the string, and {_named(token)} follows it directly"
        return Mistake("stray-quote", Span(gap.end - 1, gap.end), message, hint)
    if keyword == "IF":
        return Mistake("missing-then", gap, 'missing "then"', "it follows the condition of an if")
    if opener and keyword == "LPAR":
        rest = [token.type for token in tokens[at:]]
        if not same_line and rest.count("RPAR") <= rest.count("LPAR"):
            return _unclosed(opener, keyword)
        if same_line or previous.type != "RPAR":
            hint = "separate arguments with commas, and put text that has spaces in double quotes"
            return Mistake("missing-comma", gap, f'missing "," before {_named(token)}', hint)
    hint = 'every statement ends with ";"'
    if same_line and previous.type == "WORD":
        hint += ', and a call needs parentheses: name("argument");'
    return Mistake("missing-semicolon", gap, f'missing ";" before {_named(token)}', hint)


def _named(token: Token) -> str:
    if token.type == END:
        return "end of file"
    text = to_text(token.text)
    if len(text) == 1 and not text.isascii() and (name := unicodedata.name(text, "")):
        return f"U+{ord(text):04X} ({name.lower()})"
    short = one_line(printable(text[:40])) + ("..." if len(text) > 40 else "")
    return short if token.type == "QUOTED" else f'"{short}"'
