"""The colours of `edify check` and `edify run`. Text that a package prints gets none."""

import re
from collections.abc import Iterable
from functools import partial

import click

from edify.findings import Finding
from edify.text import counted
from otatools.authoring.checking import Checked
from recovery.cli.common import say

_WORDS = {
    "green": "OK works added",
    "red": "FAILED fails error removed erased",
    "yellow": "UNKNOWN unknown warning skipped changed written resized attributes",
    "cyan": "hint note",
}
_COLOURS = {word: colour for colour, words in _WORDS.items() for word in words.split()}
_FIRST_WORD = re.compile(r"(?m)^\w+(?=:)|(?<=^  )[a-z]+(?= )")
_CARET = re.compile(r"(?m)^ +\^~*$")


def say_findings(checked: Checked, settings_files: Iterable[object], *, err: bool = False) -> None:
    for finding in checked.findings:
        say(str(finding), err=err, paint=partial(_paint_finding, finding))
    errors, warnings = checked.errors, len(checked.findings) - checked.errors
    total = f"{counted(errors, 'error')}, {counted(warnings, 'warning')}"
    total += f", {checked.ignored} ignored" * bool(checked.ignored)
    files = ", ".join(dict.fromkeys(map(str, filter(None, settings_files))))
    colour = "red" if errors else "yellow" if warnings else "green"
    say(total + f" (with {files})" * bool(files), err=err, paint=partial(click.style, fg=colour))


def paint_report(text: str) -> str:
    """Colours the word that starts a line of a run's report, and a caret."""
    return _paint_carets(_FIRST_WORD.sub(_paint_word, text), "red")


def paint_verdict(row: str) -> str:
    return re.sub(r"(?<=  )\w+", _paint_word, row, count=1)


def _paint_word(match: re.Match[str]) -> str:
    colour = _COLOURS.get(match[0])
    return click.style(match[0], fg=colour, bold=True) if colour else match[0]


def _paint_finding(finding: Finding, text: str) -> str:
    colour = _COLOURS[finding.severity]
    place, label, rest = text.partition(f" {finding.severity}:")
    rest = re.sub(r"(?m)(?<=^  )hint(?=: .*\Z)", _paint_word, _paint_carets(rest, colour))
    return click.style(place, bold=True) + click.style(label, fg=colour, bold=True) + rest


def _paint_carets(text: str, colour: str) -> str:
    return _CARET.sub(lambda match: click.style(match[0], fg=colour, bold=True), text)
