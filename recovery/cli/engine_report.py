"""Prints for update_engine_client: Android's lines with the cause beside them, or JSON lines.

Each method that ends a command returns whether that is a success.
"""

import json
import sys
from collections.abc import Mapping

import click

from recovery.cli.common import say
from updater.engine.client import EngineStatus, ErrorCode, Result, Status, UpdateEngineCallback

_NEXT_STEPS = {
    ErrorCode.kSuccess: "The new slot starts at the next reboot (`recovery reboot`).",
    ErrorCode.kUpdatedButNotActive: "The new slot is ready; --switch_slot=true makes it active.",
}
_ACCEPTED = {
    "update": "The update has started; --follow shows how it goes.",
    "resume": "The update goes on; --follow shows how it goes.",
    "cancel": "The update is canceled.",
}


class EngineReport(UpdateEngineCallback):
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._redraws = sys.stdout.isatty() and not as_json
        self._shown: Status | None = None

    def on_status_update(self, status: Status, percent: float) -> None:
        if self._redraws and status is self._shown:
            click.echo("\x1b[A\x1b[K", nl=False)
        self._shown = status
        fields = {"status": status.name, "number": status.value, "percent": percent}
        self._print("status", fields, f"onStatusUpdate({status.label}, {percent:.2f})")

    def status(self, now: EngineStatus) -> bool:
        status = now.status
        fields = {"status": status.name, "number": status.value, "percent": now.percent}
        working = status not in (Status.IDLE, Status.UPDATED_NEED_REBOOT)
        line = status.label + f", {now.percent:.0%}" * working + ", suspended" * now.suspended
        self._print("status", {**fields, "suspended": now.suspended}, line)
        return True

    def accepted(self, action: str) -> bool:
        self._print("accepted", {"request": action}, _ACCEPTED[action])
        return True

    def completed(self, result: Result) -> bool:
        line = f"onPayloadApplicationComplete({result.code.label})"
        return self._result("complete", result, line, _NEXT_STEPS.get(result.code, ""))

    def refused(self, result: Result) -> bool:
        return self._result("refused", result, result.code.label)

    def applicable(self, result: Result) -> bool:
        verdict = "applicable." if result.success else f"not applicable: {result.code.label}"
        return self._result("verify", result, f"Payload is {verdict}")

    def merged(self, result: Result) -> bool:
        line = f"onPayloadApplicationComplete({result.code.label})"
        return self._result("complete", result, line, "Nothing is left to merge." * result.success)

    def allocated(self, required: int, cause: str) -> bool:
        line = "Successfully allocated space for payload."
        if required:
            line = f"Insufficient space; required {required} bytes.\n{cause}"
        fields = {"success": not required, "required": required, "message": cause}
        self._print("allocate", fields, line)
        return not required

    def _result(self, event: str, result: Result, line: str, next_step: str = "") -> bool:
        fields = {
            "success": result.success,
            "code": result.code.value,
            "name": result.code.name,
            "message": result.message,
            "warnings": result.warnings,
            "skipped": result.skipped,
        }
        notes = [f"warning: {text}" for text in result.warnings]
        notes += [f"skipped: {text}" for text in result.skipped]
        self._print(event, fields, "\n".join(filter(None, [line, *notes, next_step])))
        if result.message and not self._as_json:
            say(f"Error: {result.message}", err=True)
        return result.success

    def _print(self, event: str, fields: Mapping[str, object], text: str) -> None:
        if self._as_json:
            click.echo(json.dumps({"event": event, **fields}))
        else:
            say(text)
