"""Rules that follow a script from top to bottom. Each warns only of what holds on every path."""

import posixpath
from collections.abc import Iterable, Iterator

from edify.findings import Finding, warning
from edify.numbers import parse_float
from edify.statements import Branch, constant, constant_argument, discarded_calls
from edify.syntax import FunctionCall, Node, Script
from edify.text import to_bytes
from updater.check.arguments import writes_partition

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
_CHANGED_ARGUMENTS = {
    "package_extract_dir": slice(1, 2),
    "package_extract_file": slice(1, 2),
    "delete": slice(None),
    "delete_recursive": slice(None),
    "rename": slice(None),
    "symlink": slice(1, None),
    "set_perm": slice(3, None),
    "set_perm_recursive": slice(4, None),
    "set_metadata": slice(1),
    "set_metadata_recursive": slice(1),
    "apply_patch": slice(1),
    "write_value": slice(1, 2),
}


def changed_paths(call: FunctionCall) -> list[Node]:
    """The arguments that name files which the call changes."""
    return call.arguments[_CHANGED_ARGUMENTS.get(call.name, slice(0))]


def mount_point_of(call: FunctionCall) -> str | None:
    """Of a call of mount, in any of its forms."""
    path = constant_argument(call, 2 if len(call.arguments) == 3 else 3)
    return path and posixpath.normpath(path)


def unmounted_writes(script: Script, steps: Flow) -> Iterator[Finding]:
    unmounted, outer = set(_VOLUMES), []
    reported = set()
    for step in steps:
        if step is Branch.ENTER:
            outer.append(unmounted.copy())
        elif step is Branch.LEAVE:
            unmounted &= outer.pop()
        elif step.name in _CHANGED_ARGUMENTS:
            for argument in changed_paths(step):
                volume = _volume(constant(argument) or "")
                if volume in unmounted and volume not in reported:
                    reported.add(volume)
                    message = f"{volume} is not mounted here, so this misses the partition"
                    hint = f'first call mount("ext4", "EMMC", DEVICE, "{volume}")'
                    yield warning(script, argument.span, "unmounted", message, hint)
        else:
            _follow_mounts(step, unmounted)


def _volume(path: str) -> str:
    return "/".join(path.split("/", 2)[:2])


def _follow_mounts(call: FunctionCall, unmounted: set[str]) -> None:
    if call.name == "unmount":
        unmounted.update({(constant_argument(call, 0) or "").rstrip("/")} & set(_VOLUMES))
    elif call.name == "mount" and (point := mount_point_of(call)):
        unmounted.difference_update([_volume(point), *_LINKED_INTO.get(point, ())])
    elif call.name in ("mount", "run_program"):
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


def unchecked_writes(script: Script) -> Iterator[Finding]:
    for call in discarded_calls(script.root):
        if writes_partition(call):
            message = f"if {call.name}() fails to write this image, the install still succeeds"
            hint = 'add || abort("Failed to write ...")'
            yield warning(script, call.name_span, "unchecked-write", message, hint)
