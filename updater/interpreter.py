"""Runs a package's updater-script, and reports on the status pipe as Android's updater does."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from edify.builtins import CORE
from edify.call import Call
from edify.errors import ScriptAbort, ScriptError, ScriptSyntaxError, UnknownFunctionError
from edify.evaluator import evaluate
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.registry import Registry
from edify.syntax import Script
from edify.text import to_text
from edify.traps import ignored_tail
from edify.values import FALSE, Blob
from updater.behaviours import zip_problem
from updater.check.contents import ZipContents
from updater.check.entries import cpu_problem
from updater.errors import EXHAUSTION, MissingToolError, UpdaterError, describe
from updater.functions.boot import RebootRequested
from updater.functions.causes import Cause
from updater.functions.context import Context
from updater.functions.host_needs import require_host_tools
from updater.functions.registry import all_functions
from updater.functions.release import as_in
from updater.functions.stand_ins import VendorFunctionError, add_bundled
from updater.functions.vendor import PluginError, add_plugins, add_stubs
from updater.observers import Reporter, Tracer
from updater.package.bundled import is_aroma
from updater.package.layout import UPDATER_SCRIPT
from updater.pipe import Verb

STATUS_NO_PACKAGE = 3
STATUS_NO_SCRIPT = 4
_STATUS_OF_AROMA = 1
_SCRIPT_EXECUTION_FAILURE = 25  # among recovery's error codes, for last_install
_SCRIPT_NAME = "updater-script"
_WENT_ON = "note: the script went on without that, and a phone reports success too"
_ERROR_CODE = re.compile(r"^E(\d{1,9}):", re.MULTILINE)


@dataclass(frozen=True)
class ScriptResult:
    status: int = 0  # what an update-binary exits with
    explanation: str = ""  # of a failure, or of the errors that a success went past
    reboot_to: str | None = None


def run_script(context: Context) -> ScriptResult:
    """Whatever the script wrote is on storage when this returns."""
    package, updater = context.package, context.updater
    if problem := zip_problem(package, updater):
        status = updater.status(STATUS_NO_PACKAGE)
        return ScriptResult(status, f"{updater} cannot open this zip: {problem}")
    if problem := cpu_problem(updater.bundled.program, context.device.properties()):
        context.warn(f"{problem}; ours ran in its place")
    if updater.release:
        context.status.debug(f"behaving as {updater}")
    return _run_aroma(context) if is_aroma(package, package.head) else _run_updater_script(context)


def _run_aroma(context: Context) -> ScriptResult:
    from updater.aroma.wizard import run_wizard, shell_installer

    results: list[ScriptResult] = []

    def install(call: Call[object]) -> bool:
        status = shell_installer(call, context)
        results.append(_run_updater_script(context) if status is None else ScriptResult(status))
        return not results[-1].status and results[-1].reboot_to is None

    try:
        run_wizard(context, install)
    except (UpdaterError, OSError) as error:
        return ScriptResult(_STATUS_OF_AROMA, describe(error))
    return _settle(results[-1], context) if not results[-1].status else results[-1]


def _run_updater_script(context: Context) -> ScriptResult:
    try:
        source = context.package.read(UPDATER_SCRIPT, MAX_SCRIPT_SIZE)
    except UpdaterError as error:
        return ScriptResult(context.updater.status(STATUS_NO_SCRIPT), str(error))
    try:
        result = _evaluate(parse(source, _SCRIPT_NAME), context)
    except (ScriptSyntaxError, UnknownFunctionError) as error:
        result = _failure(error, context, _every_error(source, context) or str(error))
    except (PluginError, VendorFunctionError) as error:
        result = ScriptResult(UnknownFunctionError.exit_status, str(error))
    except (MissingToolError, *EXHAUSTION) as error:
        result = ScriptResult(ScriptAbort.exit_status, describe(error))
    result = _settle(result, context)
    if result.status and context.worth_retrying:
        context.status.send(Verb.RETRY_UPDATE)
    return replace(result, status=context.updater.status(result.status))


def _evaluate(script: Script, context: Context) -> ScriptResult:
    functions = _functions_for(script, context)
    for tail in ignored_tail(script):
        context.warn(f"line {tail.line}: {tail.message}; {tail.hint}")
    reporter = (Tracer if context.options.trace else Reporter)(script, context)
    try:
        require_host_tools(script, context)
        value = evaluate(
            script,
            functions,
            context,
            stdout=lambda data: context.status.debug(to_text(data).removesuffix("\n")),
            observer=reporter,
        )
    except RebootRequested as request:
        reporter.stopped()
        return ScriptResult(0, _listed(reporter.missing), request.target)
    except ScriptAbort as abort:
        reporter.stopped()
        if _is_for_argument_count(abort, script, functions):
            context.cause = Cause.ARGUMENTS
        context.status.ui_print(abort.message or "script aborted (no error message)")
        return _failure(abort, context, _listed([abort, *reporter.missing]))
    if value == FALSE:
        _log_cause(context)
    shown = "a blob" if isinstance(value, Blob) else to_text(value[:200])
    context.status.debug(f"script succeeded: result was [{shown}]")
    return ScriptResult(0, _listed([*reporter.missing, _WENT_ON]) if reporter.missing else "")


def _is_for_argument_count(
    abort: ScriptAbort, script: Script, functions: Registry[Context]
) -> bool:
    """The language's own functions leave no cause."""
    return any(
        len(call.arguments) not in functions[call.name].counts
        for call in script.calls
        if call.span == abort.span and call.name not in CORE
    )


def _functions_for(script: Script, context: Context) -> Registry[Context]:
    functions, stubs = all_functions(), context.options.stubs
    if context.device.updates_in_process:
        sleep = functions["sleep"]
        functions.function("sleep", sleep.signature, sleep.counts)(lambda call: call.string(0))
    if unknown := {call.name for call in script.calls} - functions.keys() - stubs.keys():
        add_plugins(functions)
        add_bundled(functions, unknown - functions.keys(), script, context)
    functions = as_in(context.updater, functions)
    add_stubs(functions, stubs)  # last, as they stand in even for what this updater lacks
    return functions


def _failure(error: ScriptError, context: Context, explanation: str) -> ScriptResult:
    codes = _ERROR_CODE.findall(error.message) or [_SCRIPT_EXECUTION_FAILURE]
    context.status.send(Verb.LOG, f"error: {codes[-1]}")
    _log_cause(context)
    return ScriptResult(error.exit_status, explanation)


def _log_cause(context: Context) -> None:
    if context.cause:
        context.status.send(Verb.LOG, f"cause: {context.cause.value}")


def _every_error(source: bytes, context: Context) -> str:
    """Says what `edify check` would of a script that cannot start."""
    from updater.check.script import check_script

    try:
        package = ZipContents(context.package)
        findings = check_script(
            source, _SCRIPT_NAME, package, context.options.stubs, context.updater.android
        )
    except UpdaterError:  # a broken plug-in or entry must not hide the syntax error
        return ""
    return _listed(finding for finding in findings if finding.is_error)


def _listed(items: Iterable[object]) -> str:
    return "\n".join(map(str, items))


def _settle(result: ScriptResult, context: Context) -> ScriptResult:
    """A script that went past a full disk or an I/O error has not installed anything sound."""
    try:
        context.device.sync()
    except (OSError, UpdaterError) as error:
        context.storage_fault = context.storage_fault or context.noticed(error)
    if not context.storage_fault or (result.status and context.storage_fault in result.explanation):
        return result
    if result.status:
        note = f"note: a write failed, which may be the cause: {context.storage_fault}"
        return ScriptResult(result.status, f"{result.explanation}\n{note}")
    return ScriptResult(
        ScriptAbort.exit_status,
        f"a write failed: {context.storage_fault}\n"
        "note: the script went on, and a phone would report success with that data missing",
    )
