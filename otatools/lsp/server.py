"""The protocol's side of the language server, over standard input and output."""

import asyncio
import sys
from contextlib import redirect_stdout
from pathlib import Path

from lsprotocol import types
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from otatools.lsp import answers
from otatools.lsp.text import OpenScript
from recovery import __version__

_PAUSE_SECONDS = 0.15  # in typing, before the script is checked again

# Whole texts, since pygls ends lines at form feeds and the like when it applies a change.
server = LanguageServer("edify", __version__, types.TextDocumentSyncKind.Full)


def serve() -> None:
    protocol = sys.stdout.buffer
    with redirect_stdout(sys.stderr):  # a plug-in may print
        server.start_io(sys.stdin.buffer, protocol)


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
def _check_now(params: types.DidOpenTextDocumentParams | types.DidSaveTextDocumentParams) -> None:
    _publish(params.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
async def _changed(params: types.DidChangeTextDocumentParams) -> None:
    await asyncio.sleep(_PAUSE_SECONDS)
    document = server.workspace.get_text_document(params.text_document.uri)
    if document.version == params.text_document.version:  # a closed one has none
        _publish(document.uri)


@server.feature(types.WORKSPACE_DID_CHANGE_WATCHED_FILES)
def _files_changed(_params: types.DidChangeWatchedFilesParams) -> None:
    for document in server.workspace.text_documents.values():
        _publish(document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def _closed(params: types.DidCloseTextDocumentParams) -> None:
    cleared = types.PublishDiagnosticsParams(params.text_document.uri, [])
    server.text_document_publish_diagnostics(cleared)


@server.feature(types.TEXT_DOCUMENT_HOVER)
def _hover(params: types.HoverParams) -> types.Hover | None:
    return answers.hover(_script(params.text_document.uri), params.position)


@server.feature(types.TEXT_DOCUMENT_COMPLETION)
def _completion(params: types.CompletionParams) -> list[types.CompletionItem]:
    return answers.completions(_script(params.text_document.uri), params.position)


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
def _formatting(params: types.DocumentFormattingParams) -> list[types.TextEdit] | None:
    return answers.formatting(_script(params.text_document.uri))


def _script(uri: str) -> OpenScript:
    document = server.workspace.get_text_document(uri)
    return OpenScript(document.source, document.position_codec)


def _publish(uri: str) -> None:
    path = to_fs_path(uri)
    found = answers.diagnostics(_script(uri), Path(path) if path else None)
    version = server.workspace.get_text_document(uri).version
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, found, version))
