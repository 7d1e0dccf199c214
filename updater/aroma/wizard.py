"""Goes through aroma-config as a user would who changes nothing and wants to install."""

import codecs
from collections.abc import Callable
from contextlib import suppress

from edify.builtins import CORE
from edify.call import Call
from edify.errors import ScriptError
from edify.evaluator import evaluate
from edify.parser import parse
from edify.registry import Arity, Registry
from edify.values import FALSE, Value
from updater.aroma import screens, tools
from updater.aroma.choices import Choices
from updater.aroma.state import (
    ENVIRONMENT,
    FOLDER,
    OLD_FOLDER,
    RESOURCES,
    LeftConfig,
    Wizard,
    WizardCall,
)
from updater.behaviours import Updater
from updater.device.program import PACKAGE_PATH
from updater.device.remarks import Remark, RemarkKind
from updater.errors import PackageError
from updater.functions.context import Context
from updater.functions.programs import run_command
from updater.functions.release import as_in
from updater.package.bundled import AROMA_CONFIG, AROMA_INSTALLER
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind

MAX_PASSES = 200
MAX_INCLUDES = 10_000
MAX_INCLUDE_DEPTH = 16

_FLOW: Registry[Wizard] = Registry()
_ANY = Arity.at_least(0)
_LIKE_AROMAS_EDIFY = Updater(4)
_TITLES_SHOWN = 300  # characters
_HOW_TO_CHOOSE = (
    "--choose TITLE ticks or picks another, --choose TITLE=0 unticks; -v lists them all"
)


def run_wizard(context: Context, install: Callable[[Call[object]], bool]) -> None:
    """Calls `install` where the config does. Raises PackageError if it never gets there."""
    files = context.device.files
    for stale in filter(files.exists, (OLD_FOLDER, FOLDER)):
        files.remove_tree(stale)
    files.make_directories(FOLDER)
    files.symlink(FOLDER, OLD_FOLDER)
    wizard = Wizard(context, Choices(context.options.choices), install)
    try:
        for _ in range(MAX_PASSES):
            wizard.taken.clear()
            with suppress(LeftConfig):
                _run(wizard, wizard.entry(AROMA_CONFIG), "aroma-config")
            if wizard.has_installed or not wizard.choices.try_another_way():
                break
    except ScriptError as error:
        if not wizard.has_installed:
            raise PackageError(f"AROMA stops before it installs: {error}") from None
        context.warn(f"after the install, AROMA stops with an error: {error.message}")
    for text in wizard.choices.unused():
        context.warn(f"--choose {text} was not used: AROMA showed no such item; -v lists them all")
    if not wizard.has_installed:
        text = f"with these choices, aroma-config never reaches install(). {_HOW_TO_CHOOSE}"
        context.remark(Remark(RemarkKind.UNSUPPORTED, "AROMA", text))
        raise PackageError(text)


def shell_installer(call: Call[object], context: Context) -> int | None:
    """Runs what AROMA starts and returns its exit status, unless our updater stands for it."""
    package, path = context.package, f"{FOLDER}/update-binary"
    header = package.head(AROMA_INSTALLER, HEADER_SIZE) if AROMA_INSTALLER in package else b""
    kind, is_wanted = updater_kind(header), context.options.package_updater
    if not (kind is UpdaterKind.SCRIPT or (kind is UpdaterKind.COMPILED and is_wanted)):
        return None
    context.device.files.write(path, package.chunks(AROMA_INSTALLER), 0o755)
    argv = [path, "3", str(context.status.descriptor), PACKAGE_PATH]
    return abs(run_command(call, context, argv, environment=ENVIRONMENT))


def _run(wizard: Wizard, source: bytes, name: str) -> Value:
    script = parse(source.removeprefix(codecs.BOM_UTF8), name)
    functions: Registry[Wizard] = as_in(_LIKE_AROMAS_EDIFY, CORE)
    for family in screens.FUNCTIONS, tools.FUNCTIONS, _FLOW:
        functions.include(family)
    # The rest only draw: themes, fonts, splashes and texts, in every version and fork.
    for name in {call.name for call in script.calls} - functions.keys():
        functions.function(name, f"{name}(...)", _ANY)(_show)
    return evaluate(script, functions, wizard, stdout=lambda _data: None)


@_FLOW.function("sleep", "sleep(seconds)", _ANY)
def _show(call: WizardCall) -> Value:
    call.texts()
    return FALSE


@_FLOW.function("install", "install(title, text, icon, ...)", Arity.of(3, 4))
def _install(call: WizardCall) -> Value:
    wizard = call.context
    titles = ", ".join(dict.fromkeys(wizard.taken)) or "nothing"
    shown = titles[:_TITLES_SHOWN] + "..." * (len(titles) > _TITLES_SHOWN)
    source = "--choose and its defaults" if wizard.context.options.choices else "its defaults"
    text = f"AROMA was answered with {source}, which take {shown}. {_HOW_TO_CHOOSE}"
    wizard.context.remark(Remark(RemarkKind.STAND_IN, "AROMA", text))
    wizard.has_installed = True
    wizard.write(f"{FOLDER}/.install.log", b"")  # configs copy it to the SD card
    try:
        goes_on = wizard.install(call)
    except ScriptError as error:  # which must not pass for a slip of the config after the install
        raise PackageError(f"AROMA's installer did not finish: {error}") from None
    if not goes_on:
        raise LeftConfig
    return b"0"


@_FLOW.function("exit", "exit()", _ANY)
@_FLOW.function("back", "back(count)", Arity.of(1))
@_FLOW.function("goto", "goto(label)", Arity.of(1))
def _leave(call: WizardCall) -> Value:
    """AROMA too goes back by evaluating the config again from its top."""
    raise LeftConfig


@_FLOW.function("reboot", "reboot(when, ...)", Arity.of(1, 2))
def _reboot(call: WizardCall) -> Value:
    return _leave(call) if call.text(0) == "now" else FALSE


@_FLOW.function("include", "include(resource)", Arity.of(1))
@_FLOW.function("eval", "eval(text)", Arity.of(1))
def _include(call: WizardCall) -> Value:
    wizard, is_file = call.context, call.name == "include"
    name = call.text(0) if is_file else "the text of eval()"
    if is_file and RESOURCES + name not in wizard.context.package:
        call.abort(f"include() File to include {name} not found")
    if wizard.depth >= MAX_INCLUDE_DEPTH:
        call.abort(f"include() and eval() are nested past the limit of {MAX_INCLUDE_DEPTH}")
    if wizard.includes >= MAX_INCLUDES:
        call.abort(f"include() and eval() were called past the limit of {MAX_INCLUDES} times")
    wizard.includes += 1
    wizard.depth += 1
    try:
        return _run(wizard, wizard.entry(RESOURCES + name) if is_file else call.string(0), name)
    finally:
        wizard.depth -= 1
