"""What the updater tells of a script's calls as they run: failures, mistakes and a trace."""

from functools import cached_property
from typing import Any

from edify.call import Call, Observer
from edify.findings import Finding
from edify.reasons import show_value
from edify.statements import discarded_calls
from edify.syntax import Script
from edify.values import Blob, Value
from updater.check.arguments import missing_entries, modes
from updater.check.contents import ZipContents
from updater.functions.context import Context

MAX_MISSING_ENTRIES = 20
_MOST_ARGUMENTS_SHOWN = 16
_DEEPEST_INDENT = 10


class Reporter(Observer):
    """Logs each function that fails, and warns of those whose result the script never looks at."""

    def __init__(self, script: Script, context: Context) -> None:
        self._script = script
        self._context = context
        self._package = ZipContents(context.package)
        self.missing: list[Finding] = []  # entries that the script asked for, and went on without

    @cached_property
    def _discarded(self) -> set[int]:
        return {call.start for call in discarded_calls(self._script.root)}

    def returned(self, call: Call[Any], arguments: dict[int, Value], result: Value) -> None:
        for found in modes(self._script, call.node):
            self._context.warn(f"line {found.line}: {found.message}; {found.hint}")
        if len(self.missing) < MAX_MISSING_ENTRIES:
            missing = list(missing_entries(self._script, call.node, self._package))
            if missing and call.node.start in self._discarded:
                self.missing += missing

    def failed(self, call: Call[Any], reason: str) -> None:
        text = f"line {call.line}: {call.name}() failed: {reason}"
        if call.node.start in self._discarded:
            self._context.warn(f"{text}; the script did not check")
        else:
            self._context.status.debug(text)

    def stopped(self) -> None:
        """The script has ended inside a call."""


class Tracer(Reporter):
    """Also prints each call when it ends, indented by how many calls it is an argument of."""

    def __init__(self, script: Script, context: Context) -> None:
        super().__init__(script, context)
        self._open: list[Call[Any]] = []

    def entered(self, call: Call[Any]) -> None:
        self._open.append(call)

    def returned(self, call: Call[Any], arguments: dict[int, Value], result: Value) -> None:
        super().returned(call, arguments, result)
        while self._open[-1] is not call:  # an abort that a function caught
            self._open.pop()
        self._end_call(f"= {_shown(result)}")

    def stopped(self) -> None:
        while self._open:
            self._end_call("ends the script")

    def _end_call(self, ending: str) -> None:
        call = self._open.pop()
        count = min(len(call), _MOST_ARGUMENTS_SHOWN)
        shown = [_shown(call.arguments.get(index)) for index in range(count)]
        if len(call) > count:
            shown.append(f"<{len(call) - count} more>")
        indent = "  " * min(len(self._open), _DEEPEST_INDENT)
        text = f"{indent}{call.name}({', '.join(shown)}) {ending}"
        self._context.status.ui_print(f"+ line {call.line}: {text}")


def _shown(value: Value | None) -> str:
    if value is None:
        return "<not evaluated>"
    return f"<blob of {len(value.data)} bytes>" if isinstance(value, Blob) else show_value(value)
