"""Vendor functions that neither we nor a plug-in have, and the package's own updater does."""

import re
from collections.abc import Callable

from edify.call_checks import expected_results
from edify.reasons import show_value
from edify.registry import Arity, Registry
from edify.spelling import MAX_SUGGESTIONS
from edify.syntax import Script
from edify.text import to_bytes
from edify.values import Value
from updater.device.remarks import Remark, RemarkKind
from updater.errors import UpdaterError
from updater.functions.context import Context, DeviceCall

_A_TEST = re.compile(r"verify|check|compare|access|exists|(?<![a-z])(?:is|get)_")
_ADVICE = "--updater package runs it, and --stub NAME=VALUE gives it a result"


class VendorFunctionError(UpdaterError):
    """Only the package's own updater can run its script."""


def add_bundled(
    functions: Registry[Context], unknown: set[str], script: Script, context: Context
) -> None:
    """On a made-up device each gives what the script wants. On any other, this raises."""
    names = list(filter(context.updater.bundled.names, sorted(unknown)[:MAX_SUGGESTIONS]))
    results = expected_results(script) if names else {}
    for name in names:
        add_stand_in(functions, name, results.get(name, "t"), _remark)
    if names and not context.device.lacks_earlier_build:
        text = (
            f"only the package's own update-binary has {', '.join(names)}, so nothing was run. "
            f"{_ADVICE}"
        )
        context.remark(Remark(RemarkKind.UNSUPPORTED, names[0], text))
        raise VendorFunctionError(text)


def add_stand_in(
    functions: Registry[Context], name: str, result: str, report: Callable[[DeviceCall, str], None]
) -> None:
    """Adds a function that only evaluates its arguments. `report` gets the result, quoted."""

    @functions.function(name, f"{name}(...)", Arity.at_least(0))
    def run(call: DeviceCall) -> Value:
        for index in range(len(call)):
            call.value(index)
        report(call, show_value(to_bytes(result)))
        return to_bytes(result)


def _remark(call: DeviceCall, result: str) -> None:
    # A test of the phone is passed like any other guard. Anything else may have had work to do.
    kind = RemarkKind.STAND_IN if _A_TEST.search(call.name) else RemarkKind.UNSUPPORTED
    text = (
        f"{call.name}() is in the package's own update-binary. It did not run, and was taken "
        f"to return {result}. {_ADVICE}"
    )
    call.context.remark(Remark(kind, call.name, text))
