"""Narrows the functions to those of one release's updater, and gives them its ways."""

import time
from dataclasses import replace
from typing import TypeVar

from edify.builtins import CORE
from edify.call import Call
from edify.errors import ScriptAbort
from edify.numbers import leading_int
from edify.registry import Arity, Function, Implementation, Registry
from edify.values import FALSE, Value
from updater.behaviours import Behaviour, Updater

C = TypeVar("C")


def as_in(updater: Updater, functions: Registry[C]) -> Registry[C]:
    narrowed: Registry[C] = Registry()
    for function in filter(updater.has, functions.values()):
        narrowed.add(_with_own_forms(updater, function))
    if not updater.does(Behaviour.BAD_NUMBERS_ABORT):
        for name in "less_than_int", "greater_than_int", "sleep":
            if (function := functions[name]) is CORE[name]:  # and not replaced
                run = _sleep if name == "sleep" else _false_on_bad_numbers(function.run)
                narrowed.add(replace(function, run=run))
    return narrowed


def _with_own_forms(updater: Updater, function: Function[C]) -> Function[C]:
    refused = [count for count in function.releases.forms if not updater.takes(function, count)]
    if not refused:
        return function
    taken = [count for count in function.counts.counts if count not in refused]
    counts = Arity(tuple(taken or function.counts.counts), function.counts.step)
    return replace(
        function, counts=counts, signature=f"{function.signature}, and {updater} takes {counts}"
    )


def _false_on_bad_numbers(compare: Implementation[C]) -> Implementation[C]:
    def run(call: Call[C]) -> Value:
        try:
            result = compare(call)
            is_hexadecimal = any(
                b"x" in text.lower() for text in call.arguments.values() if isinstance(text, bytes)
            )
            return FALSE if is_hexadecimal else result
        except ScriptAbort as abort:
            if abort.span != call.node.span:  # an argument's own abort
                raise
            reason = abort.notes[-1]
            call.explain(lambda: reason, adverse=True)
            return FALSE

    return run


def _sleep(call: Call[C]) -> Value:
    text = call.string(0)
    time.sleep(min(max(leading_int(text), 0), 2**31 - 1))
    return text
