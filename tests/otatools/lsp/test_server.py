"""`edify lsp`, through pygls's client over standard input and output."""

import asyncio
import sys

from lsprotocol import types
from pygls.lsp.client import LanguageClient

from tests.support.commands import environment, run
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT


class Editor:
    def __init__(self, uri):
        self.client = LanguageClient("test", "1")
        self.document = types.TextDocumentIdentifier(uri)
        self._published, self._version = asyncio.Queue(), 0

        @self.client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        def published(params):
            self._published.put_nowait(params.diagnostics)

    async def findings(self):
        return list(await self._published.get())

    async def type(self, text):
        uri, self._version = self.document.uri, self._version + 1
        if self._version == 1:
            item = types.TextDocumentItem(uri, "edify", 1, text)
            self.client.text_document_did_open(types.DidOpenTextDocumentParams(item))
        else:
            versioned = types.VersionedTextDocumentIdentifier(self._version, uri)
            change = types.TextDocumentContentChangeWholeDocument(text)
            params = types.DidChangeTextDocumentParams(versioned, [change])
            self.client.text_document_did_change(params)
        return await self.findings()

    async def hover(self, *place):
        params = types.HoverParams(self.document, types.Position(*place))
        return await self.client.text_document_hover_async(params)

    async def complete(self, *place):
        params = types.CompletionParams(self.document, types.Position(*place))
        return {one.label: one for one in await self.client.text_document_completion_async(params)}

    async def format(self):
        params = types.DocumentFormattingParams(self.document, types.FormattingOptions(4, True))
        return await self.client.text_document_formatting_async(params)


def edit(uri, steps):
    async def session():
        editor = Editor(uri)
        await editor.client.start_io("edify", "lsp", env=environment())
        await editor.client.initialize_async(types.InitializeParams(types.ClientCapabilities()))
        editor.client.initialized(types.InitializedParams())
        try:
            await asyncio.wait_for(steps(editor), 120)
        finally:
            await editor.client.shutdown_async(None)
            editor.client.exit(None)
            await editor.client.stop()

    asyncio.run(session())


def test_findings_hover_completion_and_formatting():
    async def steps(editor):
        (found,) = await editor.type('# \f\nui_print("😀"); ui_prnt(a);\n')
        assert (found.code, str(found.range)) == ("unknown-function", "1:16-1:23")
        assert 'did you mean "ui_print"' in found.message
        assert await editor.type('ui_print("😀 sleep");sleep( 1 ); # mo\n') == []
        hover = await editor.hover(0, 21)
        assert (str(hover.range), "sleep(" in hover.contents.value) == ("0:21-0:26", True)
        assert await editor.hover(0, 14) is await editor.hover(9, 9) is None
        assert (await editor.complete(0, 23))["set_metadata"].detail.startswith("set_metadata(")
        assert await editor.complete(0, 14) == await editor.complete(0, 99) == {}
        (change,) = await editor.format()
        assert change.new_text == 'ui_print("😀 sleep");\nsleep(1);  # mo\n'
        assert str(change.range) == "0:0-1:0"
        assert [one.code for one in await editor.type("ui_print(")] == ["syntax"]
        assert await editor.format() is None
        assert "endif" in await editor.complete(0, 9)
        editor.client.text_document_did_close(types.DidCloseTextDocumentParams(editor.document))
        assert await editor.findings() == []

    edit("untitled:1", steps)


def test_a_script_is_checked_with_its_package(tmp_path):
    folder = tmp_path / "my mod"
    (folder / UPDATER_SCRIPT).parent.mkdir(parents=True)
    (folder / UPDATE_BINARY).write_bytes(LAUNCHER)
    (folder / "edify.toml").write_text('stubs = "vendor.f"')
    script = 'vendor.f(); package_extract_file("a", "/tmp/a");'

    async def steps(editor):
        assert [one.code for one in await editor.type(script)] == ["missing-entry"]
        (folder / "a").touch()
        editor.client.workspace_did_change_watched_files(types.DidChangeWatchedFilesParams([]))
        assert await editor.findings() == []
        (folder / "edify.toml").write_text('stub = "vendor.f"')
        editor.client.text_document_did_save(types.DidSaveTextDocumentParams(editor.document))
        broken, unknown = await editor.findings()
        assert ("did you mean stubs" in broken.message, unknown.code) == (True, "unknown-function")
        (folder / "edify.toml").unlink()
        (folder / UPDATE_BINARY).write_text("#!/sbin/sh\n")
        assert await editor.type("#MAGISK") == []

    edit((folder / UPDATER_SCRIPT).as_uri(), steps)


def test_without_pygls_it_says_what_to_install():
    code = "import sys; sys.modules['pygls'] = None; from otatools.cli.main import edify; edify()"
    assert "'.[lsp]'" in run(sys.executable, "-c", code, "lsp", status=1).text
