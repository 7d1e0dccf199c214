"""What a check finds, in the form that compilers report in."""

from enum import StrEnum
from typing import NamedTuple

from edify.source import Source, Span
from edify.text import one_line, printable


class Severity(StrEnum):
    ERROR = "error"  # a phone refuses the package, or a step of it is sure to fail
    WARNING = "warning"


class Finding(NamedTuple):
    """`code` is stable, and `kind` tells one syntax error from another.

    A finding about a whole package has line and column 0, and no excerpt.
    """

    severity: Severity
    code: str
    message: str
    hint: str
    file: str
    line: int = 0
    column: int = 0
    excerpt: str = ""
    kind: str = ""
    end_line: int = 0
    end_column: int = 0  # just past the end

    @property
    def is_error(self) -> bool:
        return self.severity is Severity.ERROR

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}:{self.column}" if self.line else self.file
        headline = one_line(f"{place}: {self.severity}: {self.message} [{self.code}]")
        hint = self.hint and one_line(f"  hint: {self.hint}")
        return printable("\n".join(filter(None, [headline, self.excerpt, hint])))


def error(script: Source, span: Span, code: str, message: str, hint: str) -> Finding:
    line, column = script.position(span.start)
    place = script.name, line, column, script.marked(span)
    return Finding(Severity.ERROR, code, message, hint, *place, "", *script.position(max(span)))


def warning(script: Source, span: Span, code: str, message: str, hint: str) -> Finding:
    return error(script, span, code, message, hint)._replace(severity=Severity.WARNING)
