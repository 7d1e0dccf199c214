"""Rules for what one release's updater lacks, or the package's own."""

from collections.abc import Iterator
from typing import Any

from edify.findings import Finding, error
from edify.registry import Registry
from edify.statements import constant_argument
from edify.syntax import FunctionCall, Script
from updater.behaviours import Updater


def unavailable_calls(
    script: Script, calls: list[FunctionCall], functions: Registry[Any], updater: Updater
) -> Iterator[Finding]:
    """A function, or a form of one, is reported once."""
    first_calls = {(call.name, len(call.arguments)): call for call in reversed(calls)}
    lacking = set()
    for (name, count), call in sorted(first_calls.items(), key=lambda item: item[1].start):
        function = functions.get(name)
        if function is None or count not in function.counts or name in lacking:
            continue
        forms = function.releases.forms
        if not updater.has(function):
            lacking.add(name)
            message = f"{updater} has no {name}() (Status {updater.status(6)})"
            hint = f"it is in Android {function.releases}; a ROM's own updater may have it too"
        elif not updater.takes(function, count):
            status = updater.status(7)
            message = f"{updater} does not take {name}() with {count} argument(s) (Status {status})"
            taken = [str(number) for number in forms if updater.takes(function, number)]
            form = forms[count]
            hint = f"that form is in Android {form}" if form else "that form is not AOSP's"
            hint += f"; this release takes {' or '.join(taken)}" if taken else ""
        else:
            continue
        yield error(script, call.name_span, "android-release", message, hint)


def unknown_formats(
    script: Script, calls: list[FunctionCall], updater: Updater
) -> Iterator[Finding]:
    for call in calls:
        if call.name == "format" and len(call.arguments) > 2:
            fs_type, partition_type = constant_argument(call, 0), constant_argument(call, 1)
            if fs_type and partition_type and not updater.formats(fs_type, partition_type):
                status = updater.status(7)
                message = f"{updater} cannot format {partition_type} as {fs_type} (Status {status})"
                hint = "run the recovery's mkfs with run_program"
                yield error(script, call.arguments[0].span, "android-release", message, hint)
