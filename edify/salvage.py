"""Goes on past syntax errors, so that one check reports them all.

What an editor did is mended first. After that, each error is patched over, with the separator that
it lacks or by blanking its statement, and the text is parsed again. No patch changes the text's
length, so every position still holds in the mended text.
"""

import re
from typing import NamedTuple

from edify.errors import Mistake, ScriptSyntaxError
from edify.findings import Finding, error
from edify.lexer import count_tokens
from edify.mending import mend
from edify.parser import MAX_SCRIPT_SIZE, MAX_TOKENS, parse
from edify.source import Source, Span
from edify.syntax import Script

MAX_SYNTAX_ERRORS = 50

_OUR_LIMITS = ("too-large", "too-deep")
_FINAL = (*_OUR_LIMITS, "zip", "shell-script", "empty", "utf-16", "nul")
_STRUCTURAL = ("unclosed", "unexpected", "missing-semicolon", "empty")
_SEPARATORS = {"missing-semicolon": b";", "missing-comma": b","}
_STATEMENT_END = re.compile(rb"(?:;|\bthen|\belse|\bendif)[ \t\r]*(?:#[^\n]*)?$", re.MULTILINE)
_AFTER_VALUE = re.compile(rb'(?<=[)"])\s|(?<=endif)\s')
_KEYWORD = re.compile(rb"\b(?:if|then|else|endif)\b")


class Salvaged(NamedTuple):
    errors: list[Finding]
    script: Script | None  # what is left to check
    is_whole: bool = False  # no statement of it was blanked


def salvage(refusal: ScriptSyntaxError, source: bytes) -> Salvaged:
    """`refusal` is what parsing `source` raised."""
    name = refusal.script.name
    try:
        source, repairs = mend(source, name)
    except ScriptSyntaxError as damage:
        return Salvaged([_finding(damage.script, damage.mistake)], None)
    errors = [_finding(repair.script, repair.mistake) for repair in repairs]
    rest = _read_on(Source(source, name))
    return rest._replace(errors=errors + rest.errors)


def _read_on(mended: Source) -> Salvaged:
    text = mended.source
    errors: dict[int, Finding] = {}  # a second on one line is most likely an echo of the first
    is_whole = in_balance = True
    for _ in range(_affordable_parses(text)):
        try:
            script = parse(text, mended.name)
        except ScriptSyntaxError as refusal:
            mistake = refusal.mistake
        else:
            ignored = script.ignored if is_whole else None
            return Salvaged(
                [*errors.values()],
                Script(mended.source, mended.name, script.root, ignored),
                is_whole,
            )
        # Once a part of an `if` is gone, the parts left over are no news.
        if in_balance or mistake.code not in _STRUCTURAL:
            errors.setdefault(mended.line(mistake.span.start), _finding(mended, mistake))
        if mistake.code == "crlf" and b"\r" in text:  # a missing quote hid them from the mending
            text = text.replace(b"\r", b" ")
            continue
        span, patch = _patch(text, mistake)
        removed = text[span.start : span.end]
        if mistake.code in _FINAL or patch == removed:
            break
        is_whole &= not removed.strip()
        in_balance &= not _KEYWORD.search(removed)
        text = text[: span.start] + patch + text[span.end :]
    return Salvaged([*errors.values()], None)


def _affordable_parses(text: bytes) -> int:
    """Allows as many parses as together cost about one of the largest script."""
    by_size = MAX_SCRIPT_SIZE // (len(text) + 1)
    by_tokens = MAX_TOKENS // count_tokens(text, MAX_TOKENS)
    return min(MAX_SYNTAX_ERRORS, by_size + 1, by_tokens + 1)


def _patch(text: bytes, mistake: Mistake) -> tuple[Span, bytes]:
    """Returns what to write over, and with what."""
    at = mistake.span.start
    if mistake.code in _SEPARATORS and _AFTER_VALUE.match(text, at):
        return Span(at, at + 1), _SEPARATORS[mistake.code]
    if mistake.code == "placeholder":
        return mistake.span, b'""'.ljust(mistake.span.end - at)
    if mistake.code == "foreign-comment":
        return Span(at, at + 1), b"#"
    span = _statement_around(text, at)
    return span, b'"";'.ljust(span.end - span.start)[: span.end - span.start]


def _statement_around(text: bytes, at: int) -> Span:
    """Judges by how lines end, since quotes and brackets cannot be trusted here."""
    line_start = text.rfind(b"\n", 0, at) + 1
    earlier = [end.end() + 1 for end in _STATEMENT_END.finditer(text, 0, line_start)]
    later = _STATEMENT_END.search(text, at)
    return Span(max(earlier, default=0), later.end() if later else len(text))


def _finding(script: Source, mistake: Mistake) -> Finding:
    code = "limit" if mistake.code in _OUR_LIMITS else "syntax"
    found = error(script, mistake.span, code, mistake.message, mistake.hint)
    return found._replace(kind=mistake.code)
