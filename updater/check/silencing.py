"""The comment `# edify: ignore CODE, ...`, which silences the findings of one line.

After code it is for that line, and on a line of its own for the next. `edify fmt` may wrap a long
line, so a comment covers each line of a statement that it ends or stands above.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator
from itertools import islice

from edify.findings import Finding, warning
from edify.lexer import Token, tokenize
from edify.source import Source
from edify.spelling import nearest
from edify.text import to_text
from updater.check.codes import CODES, read_code

MAX_COMMENTS = 1000

_MAY_HOLD_ONE = re.compile(rb"(?i)#[^\n#]{0,60}?(?:[ei]{1,2}d[ify]{2,4}|ignore)")
_DIRECTIVE = re.compile(r"#+\s*(\w{3,8})\s*([:-]?)\s*([a-z]{3,10})\b[\s:=\[(]*(.*)", re.IGNORECASE)
_REASON = re.compile(r"\s-+\s|[#(\])]")
_OTHER_TOOLS_VERBS = ("disable", "allow", "noqa", "skip", "silence", "suppress")
_ENDS_STATEMENT = ("SEMICOLON", "THEN", "ELSE")
_FORM = "write it as `# edify: ignore CODE, CODE -- reason`"


class Silences:
    def __init__(self, script: Source) -> None:
        self.mistakes: list[Finding] = []
        self._script = script
        self._lines: dict[str, list[range]] = {}  # by code
        if _MAY_HOLD_ONE.search(script.source):
            self._read()

    def covers(self, code: str, line: int) -> bool:
        return any(line in lines for lines in self._lines.get(code, ()))

    def _read(self) -> None:
        comments, statements = _comments_and_statements(self._script)
        starts = [start for start, _ in statements]
        directives = (
            (comment, codes) for comment in comments if (codes := list(self._codes(comment)))
        )
        for comment, codes in islice(directives, MAX_COMMENTS):
            index, line = bisect_right(starts, comment.start), self._script.line(comment.start)
            lines = self._covered(statements, index, comment, line)
            for code in codes:
                self._lines.setdefault(code, []).append(lines)

    def _covered(
        self, statements: list[tuple[int, int]], index: int, comment: Token, line: int
    ) -> range:
        """`index` is that of the first statement that starts after the comment."""
        source, line_of = self._script.source, self._script.line
        is_alone = not source[source.rfind(b"\n", 0, comment.start) + 1 : comment.start].strip()
        if index and statements[index - 1][1] > comment.start:  # inside a statement
            return range(line + is_alone, line + is_alone + 1)
        if is_alone and index == len(statements):
            return range(0)
        start, end = statements[index if is_alone else index - 1]
        return range(line_of(start), line_of(end - 1) + 1)

    def _codes(self, comment: Token) -> Iterator[str]:
        match = _DIRECTIVE.match(to_text(comment.text[:1000]))
        if not match or len(self.mistakes) >= MAX_COMMENTS:
            return
        tool, colon, verb, rest = (part.lower() for part in match.groups())
        if (tool, verb) != ("edify", "ignore"):
            is_verb = nearest(verb, ["ignore"], 0.8) or (colon and verb in _OTHER_TOOLS_VERBS)
            if is_verb and nearest(tool, ["edify"], 0.75):
                self._complain(comment, 'did you mean "edify: ignore"?')
            return
        words = _REASON.split(f"{rest} ")[0].replace(",", " ").split()
        if not words:
            yield from CODES
        for word in words:
            try:
                yield read_code(word.strip("\"'."))
            except ValueError as problem:
                self._complain(comment, str(problem))
                return

    def _complain(self, comment: Token, message: str) -> None:
        self.mistakes.append(warning(self._script, comment.span, "bad-comment", message, _FORM))


def _comments_and_statements(script: Source) -> tuple[list[Token], list[tuple[int, int]]]:
    """The head of an `if` counts as a statement, so that a comment never covers its body."""
    comments, statements, is_open = [], list[tuple[int, int]](), False
    for token in tokenize(script.source):
        if token.type == "COMMENT":
            comments.append(token)
        elif token.text.strip():
            start = statements.pop()[0] if is_open else token.start
            statements.append((start, token.end))
            is_open = token.type not in _ENDS_STATEMENT
    return comments, statements
