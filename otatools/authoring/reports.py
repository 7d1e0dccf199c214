"""Findings for other programs: JSON, SARIF 2.1.0, and GitHub Actions' workflow commands."""

import os
from collections.abc import Sequence
from urllib.parse import quote

from edify.findings import Finding
from edify.text import printable
from recovery import __version__
from updater.check.codes import CODES

_IN_MESSAGE = str.maketrans({"%": "%25", "\r": "%0D", "\n": "%0A"})
_IN_PROPERTY = _IN_MESSAGE | str.maketrans({":": "%3A", ",": "%2C"})


def as_json(finding: Finding) -> dict[str, object]:
    return {key: value for key, value in finding._asdict().items() if key != "excerpt"}


def as_github(finding: Finding) -> str:
    fields: dict[str, object] = {"file": finding.file}
    if finding.line:
        fields |= {"line": finding.line, "endLine": finding.end_line}
    if finding.line and finding.line == finding.end_line:  # GitHub takes columns on one line only
        fields |= {"col": finding.column, "endColumn": finding.end_column}
    fields["title"] = f"edify: {finding.code}"
    listed = (f"{key}={str(value).translate(_IN_PROPERTY)}" for key, value in fields.items())
    return f"::{finding.severity} {','.join(listed)}::{with_hint(finding).translate(_IN_MESSAGE)}"


def as_sarif(findings: Sequence[Finding], failure: str | None = None) -> dict[str, object]:
    """`failure` says why the check could not be made."""
    codes = sorted({finding.code for finding in findings})
    rules = [{"id": code, "shortDescription": {"text": CODES[code]}} for code in codes]
    invocation: dict[str, object] = {"executionSuccessful": failure is None}
    run: dict[str, object] = {
        "tool": {"driver": {"name": "edify-recovery", "version": __version__, "rules": rules}},
        "invocations": [invocation],
        "columnKind": "unicodeCodePoints",
    }
    if failure is None:  # an empty list would say that all is well
        run["results"] = list(map(_result, findings))
    else:
        invocation["toolExecutionNotifications"] = [{"level": "error", "message": _text(failure)}]
    return {
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [run],
    }


def with_hint(finding: Finding) -> str:
    return printable(finding.message + f"\nhint: {finding.hint}" * bool(finding.hint))


def _result(finding: Finding) -> dict[str, object]:
    uri = "file://" * os.path.isabs(finding.file) + quote(os.fsencode(finding.file), "/!")
    place: dict[str, object] = {"artifactLocation": {"uri": uri}}
    if finding.line:
        place["region"] = {
            "startLine": finding.line,
            "startColumn": finding.column,
            "endLine": finding.end_line,
            "endColumn": finding.end_column,
        }
    return {
        "ruleId": finding.code,
        "level": finding.severity,
        "message": _text(with_hint(finding)),
        "locations": [{"physicalLocation": place}],
    }


def _text(text: str) -> dict[str, str]:
    """In SARIF, brackets start a link, and a script's text must not become one."""
    return {"text": text.replace("](", "] (")}
