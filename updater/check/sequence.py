"""Rules that follow a script from top to bottom. Each warns only of what holds on every path."""

import posixpath
from collections.abc import Iterable, Iterator

from edify.findings import Finding, error, warning
from edify.numbers import parse_float
from edify.statements import Branch, constant_argument, discarded_calls
from edify.syntax import FunctionCall, Script
from edify.text import to_bytes
from updater.behaviours import MOUNTED_BY_TWRP, Behaviour, Updater
from updater.check.silencing import Silences
from updater.effects import Action, Effect, effects, writes_partition

Flow = Iterable[FunctionCall | Branch]

_ROUNDING = 0.001  # generated scripts give fractions to six places
# Recovery unmounts these before it starts a package. It leaves /cache, and /sdcard may stay.
_VOLUMES = (
    "/system",
    "/system_root",
    "/system_ext",
    "/vendor",
    "/product",
    "/odm",
    "/oem",
    "/data",
)
# What a recovery may link into the system partition.
_LINKED_INTO = {
    "/system": ("/vendor", "/product", "/system_ext", "/odm"),
    "/system_root": ("/system", "/vendor", "/product", "/system_ext", "/odm"),
}


def unmounted_volumes(script: Script, steps: Flow, updater: Updater) -> Iterator[Finding]:
    """Finds the writes to a volume that is not mounted, and an `unmount` of it that aborts."""
    unmounted, outer = set(_VOLUMES), []
    reported = set()
    for step in steps:
        if step is Branch.ENTER:
            outer.append(unmounted.copy())
        elif step is Branch.LEAVE:
            unmounted &= outer.pop()
        else:
            for effect in effects(step):
                if not outer and effect.action is Action.UNMOUNT and effect.target in unmounted:
                    yield from _needless_unmount(script, effect, updater)
                _follow_mounts(effect, unmounted)
                volume = _volume(effect.target or "")
                if effect.action.changes_files and volume in unmounted and volume not in reported:
                    reported.add(volume)
                    message = f"{volume} is not mounted here, so this misses the partition"
                    hint = f'first call mount("ext4", "EMMC", DEVICE, "{volume}")'
                    yield warning(script, effect.span, "unmounted", message, hint)


def _needless_unmount(script: Script, effect: Effect, updater: Updater) -> Iterator[Finding]:
    if updater.does(Behaviour.UNMOUNT_ABORTS) and effect.target not in MOUNTED_BY_TWRP:
        status = updater.status(7)
        message = f"{effect.target} is not mounted here, so {updater} aborts (Status {status})"
        hint = f'write is_mounted("{effect.target}") && unmount("{effect.target}")'
        yield error(script, effect.span, "android-release", message, hint)


def _volume(path: str) -> str:
    return "/".join(path.split("/", 2)[:2])


def _follow_mounts(effect: Effect, unmounted: set[str]) -> None:
    if effect.action is Action.UNMOUNT:
        unmounted.update({(effect.target or "").rstrip("/")} & set(_VOLUMES))
    elif effect.action is Action.MOUNT and effect.mount_point:
        point = posixpath.normpath(effect.mount_point)
        unmounted.difference_update([_volume(point), *_LINKED_INTO.get(point, ())])
    elif effect.action in (Action.MOUNT, Action.RUN):
        unmounted.clear()  # it may mount anything


def progress_total(script: Script, steps: Flow) -> Iterator[Finding]:
    total, outer = 0.0, []
    for step in steps:
        if step is Branch.ENTER:
            outer.append(total)
        elif step is Branch.LEAVE:
            total = outer.pop()
        elif step.name == "show_progress":
            total += parse_float(to_bytes(constant_argument(step, 0) or "")) or 0
            if total > 1 + _ROUNDING:
                message = f"the progress fractions add up to {total:g} here, and the bar ends at 1"
                hint = "each show_progress adds a part of the bar; set_progress moves within one"
                yield warning(script, step.arguments[0].span, "progress-total", message, hint)
                return


def unchecked_writes(script: Script, silences: Silences) -> Iterator[Finding]:
    """Reports the first, with a count, since a script that has one tends to have dozens."""
    writes = filter(writes_partition, discarded_calls(script.root))
    calls = [
        one for one in writes if not silences.covers("unchecked-write", script.line(one.start))
    ]
    if calls:
        first = min(calls, key=lambda call: call.start)
        message = f"if {first.name}() fails to write this image, the install still succeeds"
        message += f" ({len(calls)} such writes)" * (len(calls) > 1)
        hint = 'add || abort("Failed to write ...")'
        yield warning(script, first.name_span, "unchecked-write", message, hint)
