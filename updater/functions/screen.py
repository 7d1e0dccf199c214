"""Functions that speak to recovery's screen."""

from edify.registry import Arity, Registry
from edify.text import to_text
from edify.values import Value
from updater.behaviours import Behaviour
from updater.functions.arguments import bad_argument
from updater.functions.context import Context, DeviceCall

FUNCTIONS: Registry[Context] = Registry()


@FUNCTIONS.function("ui_print", "ui_print(text, ...)", Arity.at_least(0))
def ui_print(call: DeviceCall) -> Value:
    """Shows the arguments, joined, and returns that text. Empty lines are dropped."""
    text = call.joined()
    call.context.status.ui_print(to_text(text))
    return text + b"\n" * call.context.updater.does(Behaviour.PRINT_ADDS_NEWLINE)


@FUNCTIONS.function("show_progress", "show_progress(fraction, seconds)", Arity.of(2))
def show_progress(call: DeviceCall) -> Value:
    """Starts the next `fraction` of the progress bar, and returns `fraction`.

    The segment fills by itself over `seconds`, or by `set_progress` if that is 0 or less.
    """
    fraction, seconds = call.string(0), call.string(1)
    call.context.status.show_progress(
        _number(call, fraction, "double"), int(_number(call, seconds, "int"))
    )
    return fraction


@FUNCTIONS.function("set_progress", "set_progress(fraction)", Arity.of(1))
def set_progress(call: DeviceCall) -> Value:
    """Fills the current segment of the bar up to `fraction`, and returns `fraction`."""
    fraction = call.string(0)
    call.context.status.set_progress(_number(call, fraction, "double"))
    return fraction


def _number(call: DeviceCall, text: bytes, kind: str) -> float:
    number = call.context.updater.progress_number(text, is_seconds=kind == "int")
    if number is None:
        bad_argument(call, f"{call.name}: failed to parse {kind} in {to_text(text)}")
    return number
