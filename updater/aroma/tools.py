"""AROMA's functions for variables, files, programs and arithmetic."""

import operator
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile

from edify.numbers import leading_int
from edify.registry import Arity, Implementation, Registry
from edify.text import to_bytes, to_text
from edify.values import FALSE, Value
from updater.aroma.state import (
    ENVIRONMENT,
    FOLDER,
    MAX_TEXT_SIZE,
    RESOURCES,
    Wizard,
    WizardCall,
    variable_path,
)
from updater.base.sizes import KIB, MIB
from updater.errors import UpdaterError
from updater.functions.programs import run_command
from updater.functions.properties import first_value

FUNCTIONS: Registry[Wizard] = Registry()

_TRUE = b"1"
_PROGRAM = f"{FOLDER}/exec_tmp"
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_OPERATIONS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: int(a / b) if b else 0,
    "%": lambda a, b: a - b * int(a / b) if b else 0,
}


def _functions(
    names: str, counts: Arity
) -> Callable[[Implementation[Wizard]], Implementation[Wizard]]:
    def register(run: Implementation[Wizard]) -> Implementation[Wizard]:
        for name in names.split():
            FUNCTIONS.function(name, f"{name}(...)", counts)(run)
        return run

    return register


@_functions("read readtmpfile zipread readfile resread readfile_aroma getvar", Arity.of(1))
def _read(call: WizardCall) -> Value:
    return _contents(call)


def _contents(call: WizardCall) -> bytes:
    """Returns what the first argument names. Where that is depends on the function's name."""
    wizard, name = call.context, call.text(0)
    match call.name:
        case "zipprop" | "zipread" | "readfile":
            return wizard.entry(name)
        case "resprop" | "resread" | "readfile_aroma" | "loadlang":
            return wizard.entry(RESOURCES + name)
        case "prop" | "readtmpfile":
            return wizard.read(f"{FOLDER}/{name}")
    return wizard.read(variable_path(name) if call.name.endswith("var") else name)


@_functions("file_getprop prop zipprop resprop", Arity.of(2))
def _property(call: WizardCall) -> Value:
    lines = map(str.strip, to_text(_contents(call)).split("\n"))
    read = takewhile(lambda line: "=" in line or line[:1] in "#", lines)  # AROMA gives up there
    return to_bytes(first_value(read, call.text(1)))


@_functions("sysprop property_get", Arity.of(1))
def _system_property(call: WizardCall) -> Value:
    return to_bytes(call.context.context.device.properties().get(call.text(0), ""))


@_functions("write writetmpfile", Arity.of(2))
def _write(call: WizardCall) -> Value:
    name = call.text(0)
    call.context.write(name if call.name == "write" else f"{FOLDER}/{name}", call.string(1))
    return FALSE


@_functions("setvar appendvar prependvar", Arity.of(2))
def _set_variable(call: WizardCall) -> Value:
    path, text = variable_path(call.text(0)), call.string(1)
    old = b"" if call.name == "setvar" else call.context.read(path)
    call.context.write(path, text + old if call.name == "prependvar" else old + text)
    return FALSE


@_functions("ini_set", Arity.of(2))
def _set_setting(call: WizardCall) -> Value:
    call.context.settings[call.text(0)] = call.string(1)
    return FALSE


@_functions("ini_get", Arity.of(1))
def _setting(call: WizardCall) -> Value:
    return call.context.settings.get(call.text(0), FALSE)


@_functions("loadlang", Arity.of(1))
def _load_language(call: WizardCall) -> Value:
    call.context.language = _contents(call)
    return _TRUE if call.context.language else FALSE


@_functions("lang", Arity.of(1))
def _word(call: WizardCall) -> Value:
    return to_bytes(first_value(to_text(call.context.language).split("\n"), call.text(0)))


@_functions("ziptotmp restotmp", Arity.of(2))
def _to_folder(call: WizardCall) -> Value:
    return _TRUE if _extract(call, f"{FOLDER}/{call.text(1)}") else FALSE


def _extract(call: WizardCall, path: str) -> bool:
    context, name = call.context.context, RESOURCES * call.name.startswith("res") + call.text(0)
    try:
        context.device.files.write(path, context.package.chunks(name), 0o755)
    except (OSError, UpdaterError) as error:
        context.warn(f"aroma-config: {call.name}() failed: {context.noticed(error)}")
        return False
    return True


@_functions("exec run_program zipexec resexec", Arity.at_least(1))
def _execute(call: WizardCall) -> Value:
    wizard, argv, output = call.context, call.texts(), bytearray()
    if call.name in ("zipexec", "resexec"):
        if not _extract(call, _PROGRAM):
            return b"-1"
        argv[0] = _PROGRAM

    def on_output(line: str) -> None:
        output.extend(to_bytes(f"{line}\n")[: max(MAX_TEXT_SIZE - len(output), 0)])

    status = run_command(call, wizard.context, argv, on_output, ENVIRONMENT)
    wizard.write(variable_path("exec_buffer"), bytes(output))
    return b"%d" % max(status, 0)


@_functions("getdisksize getdiskfree getdiskusedpercent", Arity.of(1, 2))
def _disk(call: WizardCall) -> Value:
    device, (path, *unit) = call.context.context.device, call.texts()
    with suppress(OSError, UpdaterError), device.mounted(path):
        partition = device.partitions().get(device.mounts().get(path, ""))
        free = device.files.free_space(path)
        size = partition.size if partition else free
        if call.name == "getdiskusedpercent":
            return b"%d" % (100 * (size - free) // max(size, 1))
        divisor = {"b": 1, "k": KIB}.get("".join(unit)[:1], MIB)
        return b"%d" % ((size if call.name == "getdisksize" else free) // divisor)
    return b"-1"


@_functions("cmp", Arity.of(3))
def _compare(call: WizardCall) -> Value:
    left, compare = leading_int(call.string(0)), _COMPARISONS.get(call.text(1))
    return _TRUE if compare and compare(left, leading_int(call.string(2))) else FALSE


@_functions("cal", Arity.of(3))
def _calculate(call: WizardCall) -> Value:
    left, operate = leading_int(call.string(0)), _OPERATIONS.get(call.text(1))
    return b"%d" % (operate(left, leading_int(call.string(2))) if operate else 0)


@_functions("iif", Arity.of(3))
def _choose(call: WizardCall) -> Value:
    condition, then, otherwise = map(call.string, range(3))
    return then if condition else otherwise
