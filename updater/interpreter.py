"""Runs a package's updater-script, and reports on the status pipe as Android's updater does."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from edify.call import Call
from edify.errors import ScriptAbort, ScriptError
from edify.evaluator import Observer, evaluate
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.statements import discarded_calls
from edify.syntax import Script
from edify.text import to_text
from edify.values import Blob
from updater.errors import UpdaterError
from updater.functions.boot import RebootRequested
from updater.functions.context import Context
from updater.functions.registry import all_functions
from updater.package.layout import UPDATER_SCRIPT
from updater.pipe import Verb

STATUS_NO_SCRIPT = 4
_SCRIPT_EXECUTION_FAILURE = 25  # among recovery's error codes, for last_install
_ERROR_CODE = re.compile(r"^E(\d{1,9}):", re.MULTILINE)


@dataclass(frozen=True)
class ScriptResult:
    status: int = 0  # what an update-binary exits with
    explanation: str = ""
    reboot_to: str | None = None


def run_script(context: Context) -> ScriptResult:
    """Whatever the script wrote is on storage when this returns."""
    try:
        source = context.package.read(UPDATER_SCRIPT, MAX_SCRIPT_SIZE)
    except UpdaterError as error:
        return ScriptResult(STATUS_NO_SCRIPT, str(error))
    try:
        result = _evaluate(parse(source, "updater-script"), context)
    except ScriptError as error:
        if isinstance(error, ScriptAbort):
            context.status.ui_print(error.message or "script aborted (no error message)")
        codes = _ERROR_CODE.findall(error.message) or [_SCRIPT_EXECUTION_FAILURE]
        context.status.send(Verb.LOG, f"error: {codes[-1]}")
        result = ScriptResult(error.exit_status, str(error))
    result = _settle(result, context)
    if result.status and context.worth_retrying:
        context.status.send(Verb.RETRY_UPDATE)
    return result


def _evaluate(script: Script, context: Context) -> ScriptResult:
    try:
        value = evaluate(
            script,
            all_functions(),
            context,
            stdout=lambda data: context.status.debug(to_text(data).removesuffix("\n")),
            observer=_FailureReporter(script, context),
        )
    except RebootRequested as request:
        return ScriptResult(reboot_to=request.target)
    shown = "a blob" if isinstance(value, Blob) else to_text(value[:200])
    context.status.debug(f"script succeeded: result was [{shown}]")
    return ScriptResult()


def _settle(result: ScriptResult, context: Context) -> ScriptResult:
    """A script that went past a full disk or an I/O error has not installed anything sound."""
    try:
        context.device.sync()
    except (OSError, UpdaterError) as error:
        context.storage_fault = context.storage_fault or context.noticed(error)
    if result.status or not context.storage_fault:
        return result
    return ScriptResult(
        ScriptAbort.exit_status,
        f"a write failed: {context.storage_fault}\n"
        "note: the script went on, and a phone would report success with that data missing",
    )


class _FailureReporter(Observer):
    """Logs each function that fails, and warns of those whose result the script never looks at."""

    def __init__(self, script: Script, context: Context) -> None:
        self._script = script
        self._context = context

    @cached_property
    def _discarded(self) -> set[int]:
        return {call.start for call in discarded_calls(self._script.root)}

    def failed(self, call: Call[Any], reason: str) -> None:
        text = f"line {self._script.line(call.node.start)}: {call.name}() failed: {reason}"
        if call.node.start in self._discarded:
            self._context.warn(f"{text}; the script did not check")
        else:
            self._context.status.debug(text)
