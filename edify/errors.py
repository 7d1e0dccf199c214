"""How a script fails. The exit statuses are the "Status 6" and "Status 7" of a phone's screen."""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

from edify.source import Source, Span
from edify.text import printable


class EdifyError(Exception):
    """This is the base of every failure this package reports on purpose."""


class Mistake(NamedTuple):
    """Says what is wrong with a script's text. `code` is a stable name for the kind of mistake."""

    code: str
    span: Span
    message: str
    hint: str


class ScriptError(EdifyError):
    """A script failed at some place. `str()` has the message, an excerpt and the notes."""

    exit_status: ClassVar[int] = 1

    def __init__(self, message: str, script: Source, span: Span, notes: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.message = message
        self.script = script
        self.span = span
        self.notes = list(notes)
        self.line, self.column = script.position(span.start)

    def __str__(self) -> str:
        headline = self.message.rstrip("\n") or "the script aborted with no message"
        notes = (f"note: {note}" for note in self.notes)
        return printable("\n".join([headline, self.script.excerpt(self.span), *notes]))


class ScriptSyntaxError(ScriptError):
    """The text is not edify, or is past a limit."""

    exit_status = 6

    def __init__(self, mistake: Mistake, script: Source) -> None:
        super().__init__(f"syntax error: {mistake.message}", script, mistake.span, [mistake.hint])
        self.mistake = mistake


class UnknownFunctionError(ScriptError):
    """The script calls functions that the updater lacks. Nothing of it has run."""

    exit_status = 6

    def __init__(self, names: list[str], script: Source, span: Span, notes: Iterable[str]) -> None:
        listed = ", ".join(f'"{name}"' for name in names)
        message = f"unknown function{'s' if len(names) > 1 else ''} {listed}"
        super().__init__(message, script, span, notes)
        self.names = names


class ScriptAbort(ScriptError):
    """The script stopped while it ran. `message` is the one that a phone shows."""

    exit_status = 7
