"""What the server says of an open script."""

import functools
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lsprotocol import types

from edify.errors import ScriptError
from edify.findings import Finding
from edify.formatter import format_script
from edify.lexer import literal_value
from edify.registry import Function, Registry
from edify.text import printable, to_text
from otatools.authoring.checking import check, without_ignored
from otatools.authoring.reports import with_hint
from otatools.authoring.settings import Settings, package_folder, settings_for
from otatools.lsp.text import OpenScript
from updater.check.contents import FolderContents
from updater.check.declarations import declared_functions
from updater.check.script import check_script
from updater.errors import UpdaterError, describe
from updater.package.folder import list_folder
from updater.package.layout import UPDATER_SCRIPT

_KEYWORDS = ("if", "then", "else", "endif")
_NOT_CODE = ("QUOTED", "UNCLOSED", "COMMENT", "LAST_COMMENT")


class _BeingEdited(FolderContents):
    """This is a package's folder, with the editor's text in place of the saved script."""

    def __init__(self, folder: Path, entries: Mapping[str, Path], source: bytes) -> None:
        super().__init__(folder, {**entries, UPDATER_SCRIPT: folder / UPDATER_SCRIPT})
        self._source = source

    def head(self, entry: str, size: int) -> bytes:
        return self._source[:size] if entry == UPDATER_SCRIPT else super().head(entry, size)


def diagnostics(script: OpenScript, path: Path | None) -> list[types.Diagnostic]:
    """`path` is None for a script that is not a file. A broken edify.toml is shown on line 1."""
    try:
        findings, problems = _findings(script, path), []
    except (UpdaterError, OSError) as error:
        start = types.Range(script.position(0), script.position(0))
        problems = [types.Diagnostic(start, printable(describe(error)), source="edify")]
        findings = []
        with suppress(UpdaterError):  # a broken plug-in fails again
            findings = _findings(script, None)
    return problems + [_diagnostic(script, finding) for finding in findings]


def _findings(script: OpenScript, path: Path | None) -> list[Finding]:
    settings = settings_for(path) if path else Settings()
    folder = package_folder(path) if path else None
    if folder is None or not folder.is_dir():
        found = check_script(script.source, "script", None, settings.stubs, settings.android)
        return without_ignored(found, settings).findings
    entries = list_folder(folder, exclude=settings.exclude).entries
    package = _BeingEdited(folder, entries, script.source)
    found = check(package, settings.under(Settings(ignore=("shellcheck",)))).findings
    return [finding for finding in found if finding.file == package.label(UPDATER_SCRIPT)]


def _diagnostic(script: OpenScript, finding: Finding) -> types.Diagnostic:
    levels = types.DiagnosticSeverity
    severity = levels.Error if finding.is_error else levels.Warning
    place = script.range_of(finding)
    return types.Diagnostic(place, with_hint(finding), severity, finding.code, source="edify")


def hover(script: OpenScript, position: types.Position) -> types.Hover | None:
    tokens = script.token_at(script.offset(position))
    if not tokens or tokens[0].type not in ("WORD", "QUOTED"):
        return None
    name, following = tokens
    function = _functions().get(to_text(literal_value(name)))
    if function is None or following.type != "LPAR":
        return None
    text = f"```edify\n{function.signature}\n```\n\n{_manual(function)}"
    return types.Hover(_markdown(text), script.token_range(name))


def completions(script: OpenScript, position: types.Position) -> list[types.CompletionItem]:
    offset = script.offset(position)
    tokens = script.token_at(offset - 1)
    if tokens and tokens[0].type in _NOT_CODE:
        is_after_string = tokens[0].type == "QUOTED" and tokens[0].end == offset
        if not is_after_string:
            return []
    kinds = types.CompletionItemKind
    return [types.CompletionItem(word, kind=kinds.Keyword) for word in _KEYWORDS] + [
        types.CompletionItem(
            name,
            kind=kinds.Function,
            detail=function.signature,
            documentation=_markdown(_manual(function)),
        )
        for name, function in _functions().items()
    ]


def formatting(script: OpenScript) -> list[types.TextEdit] | None:
    """Returns None for a script that does not parse. Its findings say why."""
    try:
        text = to_text(format_script(script.source, "script")[0])
    except ScriptError:
        return None
    return [] if text == script.text else [types.TextEdit(script.whole(), text)]


@functools.cache
def _functions() -> Registry[Any]:
    from updater.functions.vendor import add_plugins

    functions = declared_functions()
    with suppress(UpdaterError):  # the findings name a broken plug-in
        add_plugins(functions)
    return functions


def _manual(function: Function[Any]) -> str:
    return f"{function.doc}\n\nTakes {function.counts}. Android {function.releases}."


def _markdown(text: str) -> types.MarkupContent:
    return types.MarkupContent(types.MarkupKind.Markdown, text)
