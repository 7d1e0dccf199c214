"""The functions of the language itself, which every updater has."""

import time
from typing import Any

from edify.call import Call
from edify.errors import ScriptAbort
from edify.numbers import parse_int
from edify.reasons import show_code, show_value, subject
from edify.registry import Arity, Registry
from edify.syntax import Literal
from edify.text import to_text
from edify.values import FALSE, Value, boolean, c_string

CORE: Registry[Any] = Registry()

_ANY = Arity.at_least(0)
_TWO_INTEGERS = Arity.of(2).worded("{name} expects 2 arguments")


@CORE.function(
    "ifelse",
    "ifelse(condition, then[, otherwise])",
    Arity.of(2, 3).worded("ifelse expects 2 or 3 arguments"),
)
def ifelse(call: Call[object]) -> Value:
    """Evaluates and returns one branch, as `if` does. A missing branch gives false."""
    if call.holds(0):
        return call.value(1)
    return call.value(2) if len(call) == 3 else FALSE


@CORE.function("abort", "abort([message])", _ANY)
def abort(call: Call[object]) -> Value:
    """Stops the script with the message, and status 7."""
    try:
        message = call.text(0) if len(call) else "called abort()"
    except ScriptAbort as inner:
        inner.message += "called abort()"  # Android appends to the message that is already there
        raise
    call.abort_as_asked(message)


@CORE.function("assert", "assert(condition, ...)", _ANY)
def assert_(call: Call[object]) -> Value:
    """Stops the script at the first false condition, quoting its source. Returns false."""
    for index, argument in enumerate(call.node.arguments):
        if not call.holds(index):
            call.abort_as_asked(f"assert failed: {to_text(call.script.text(argument.span))}", index)
        call.forget_reasons()
    return FALSE


@CORE.function("concat", "concat(text, ...)", _ANY)
def concat(call: Call[object]) -> Value:
    """Joins the strings, as `+` does."""
    return call.joined()


@CORE.function("is_substring", "is_substring(needle, haystack)", Arity.at_least(2))
def is_substring(call: Call[object]) -> Value:
    """Tells whether the needle occurs in the haystack."""
    needle, haystack = call.string(0), call.string(1)
    found = needle in haystack

    def words() -> str:
        wanted = f"{'not ' if found else ''}to contain {show_value(needle)}"
        return f"{_finding(call, 1, show_value(haystack))}, expected it {wanted}"

    call.explain(words, adverse=not found)
    return boolean(found)


@CORE.function("stdout", "stdout(text, ...)", _ANY)
def stdout(call: Call[object]) -> Value:
    """Writes the strings to the log, with no newline. Returns false."""
    for index in range(len(call)):
        call.stdout(c_string(call.string(index)))
    return FALSE


@CORE.function("sleep", "sleep(seconds)", Arity.at_least(1))
def sleep(call: Call[object]) -> Value:
    """Waits a whole number of seconds, and returns it."""
    text = call.string(0)
    seconds = parse_int(text)
    if seconds is None or not 0 <= seconds < 2**31:
        call.abort("", f"sleep() takes whole seconds from 0 to 2147483647, not {show_value(text)}")
    time.sleep(seconds)
    return text


@CORE.function("less_than_int", "less_than_int(a, b)", _TWO_INTEGERS)
def less_than_int(call: Call[object]) -> Value:
    """Tells whether a < b, as 64-bit integers in decimal or 0x. Aborts on anything else."""
    return _is_less(call, smaller=0)


@CORE.function("greater_than_int", "greater_than_int(a, b)", _TWO_INTEGERS)
def greater_than_int(call: Call[object]) -> Value:
    """Tells whether a > b, as 64-bit integers in decimal or 0x. Aborts on anything else."""
    return _is_less(call, smaller=1)


def _is_less(call: Call[object], smaller: int) -> bytes:
    """Tells whether the argument at index `smaller` is less than the other."""
    texts = call.string(0), call.string(1)
    numbers = _integer(call, 0, texts[0]), _integer(call, 1, texts[1])
    holds = numbers[smaller] < numbers[1 - smaller]

    def words() -> str:
        # Shown only when this answer led to an abort, so the script expected the other one.
        tested = subject((call.node.arguments[0], call.node.arguments[1]))
        bounds = ("less than", "at least") if tested == smaller else ("more than", "at most")
        found = _finding(call, tested, str(numbers[tested]))
        return f"{found}, expected {bounds[holds]} {numbers[1 - tested]}"

    call.explain(words, adverse=not holds)
    return boolean(holds)


def _integer(call: Call[object], index: int, text: bytes) -> int:
    number = parse_int(c_string(text))
    if number is None:
        hint = f"{_finding(call, index, show_value(text))}, expected an integer of 64 bits"
        call.abort(f"failed to parse int in {to_text(text)}", hint)
    return number


def _finding(call: Call[object], index: int, shown: str) -> str:
    node = call.node.arguments[index]
    if isinstance(node, Literal):
        return f"got {shown}"
    return f"{show_code(call.script, node)} is {shown}"
