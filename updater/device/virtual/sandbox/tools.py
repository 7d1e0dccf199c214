"""Commands of a recovery that busybox lacks, or that must know the device.

Each is started as a shell that reads TOOL_SCRIPT. Opening that path runs the command here, with
the arguments of the process that opens it, and yields a script that prints the result and exits.
"""

import getopt
import posixpath
import shlex
from collections.abc import Callable, Iterator

from edify.text import to_bytes, to_text
from updater.device.files import Attributes
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.recovery_files import MULTI_CALL_NAMES
from updater.device.virtual.sandbox.shell_tools import SHELL_TOOLS
from updater.device.virtual.sandbox.stage import OWN_PROGRAM
from updater.device.virtual.sandbox.view import Caller
from updater.errors import UpdaterError, describe

TOOL_SCRIPT = "/proc/self/tool"
_SET_PROPERTIES = "/dev/__properties__"  # on the ramdisk, so they last until the reboot


class _Failure(Exception):
    """Exit status 1, with a message if there is one."""


def tool_script(caller: Caller) -> str:
    name, *arguments = caller.request.command_line()[2:] or ["busybox"]
    name, skipped = posixpath.basename(name), 1
    if name in MULTI_CALL_NAMES and arguments and arguments[0] in COMMANDS:
        (name, *arguments), skipped = arguments, 2
    if name in SHELL_TOOLS:
        return f"shift {skipped}\n{SHELL_TOOLS[name]}"
    if name not in TOOLS:
        # Any name that starts with "busybox" makes it take the applet from its first argument.
        return f'shift; exec -a busybox.real {OWN_PROGRAM} "$@"\n'
    try:
        return f"printf %s {shlex.quote(TOOLS[name](caller, arguments))}\n"
    except (_Failure, getopt.GetoptError, OSError, UpdaterError) as error:
        complaint = f"{name}: {describe(error)}\n" if str(error) else ""
        return f"printf %s {shlex.quote(complaint)} >&2; exit 1\n"


def getprop(caller: Caller, arguments: list[str]) -> str:
    properties = _properties(caller)
    if not arguments:
        return "".join(f"[{key}]: [{value}]\n" for key, value in sorted(properties.items()))
    key, default, *_ = *arguments, ""
    return f"{properties.get(key) or default}\n"


def setprop(caller: Caller, arguments: list[str]) -> str:
    if len(arguments) != 2 or "=" in arguments[0]:
        raise _Failure("usage: setprop NAME VALUE")
    key, value = arguments
    if key.startswith("ro.") and key in _properties(caller):
        raise _Failure(f"failed to set property '{key}' to '{value}': it is read-only")
    with caller.files.create(_SET_PROPERTIES, append=True) as writer:
        writer.write(to_bytes(f"{key}={value}\0"))
    return ""


def mountpoint(caller: Caller, arguments: list[str]) -> str:
    options, paths = getopt.gnu_getopt(arguments, "q")
    if len(paths) != 1:
        raise _Failure("usage: mountpoint [-q] DIR")
    points, path = caller.machine.mounts.points(), _absolute(caller, paths[0])
    if posixpath.normpath(path) in points or caller.files.resolve(path) in points:
        return "" if options else f"{paths[0]} is a mountpoint\n"
    raise _Failure("" if options else f"{paths[0]} is not a mountpoint")


def chcon(caller: Caller, arguments: list[str]) -> str:
    options, operands = getopt.gnu_getopt(arguments, "hRvf", ["reference="])
    given = dict(options)
    if reference := given.get("--reference"):
        model = caller.find(_absolute(caller, reference)).existing
        operands.insert(0, (model.stored and model.stored[1].label) or "")
    if len(operands) < 2:
        raise _Failure("usage: chcon [-hR] CONTEXT FILE...")
    for path in operands[1:]:
        top = caller.find(_absolute(caller, path), follow="-h" not in given).existing
        for each in _stored_paths(caller, top, recursive="-R" in given):
            caller.files.set_attributes(each, Attributes(label=operands[0] or None))
    return ""


def restorecon(caller: Caller, _arguments: list[str]) -> str:
    caller.machine.warn("restorecon changed no label: a virtual device has no file_contexts")
    return ""


def reboot(caller: Caller, _arguments: list[str]) -> str:
    caller.machine.warn("a program asked for a reboot; a virtual device goes on with the install")
    return ""


def tune2fs(caller: Caller, arguments: list[str]) -> str:
    partition, options = _split_partition(caller, arguments)
    caller.machine.device.tune(partition, options)
    caller.machine.open_files.forget_copies()
    return ""


def make_file_system(caller: Caller, arguments: list[str]) -> str:
    partition, _ = _split_partition(caller, arguments)
    if partition in caller.machine.device.mounts().values():
        raise _Failure(f"{partition} is mounted; will not make a filesystem here!")
    caller.machine.device.format(partition, "ext4")
    caller.machine.open_files.forget_copies()
    return ""


def check_file_system(caller: Caller, arguments: list[str]) -> str:
    partition, _ = _split_partition(caller, arguments)
    caller.machine.warn(
        f"the file system in {partition} was not checked: a virtual device has no fsck"
    )
    return ""


def _properties(caller: Caller) -> dict[str, str]:
    records = to_text(caller.files.read_if_present(_SET_PROPERTIES) or b"").split("\0")
    changed = dict(record.split("=", 1) for record in records if "=" in record)
    return {**caller.machine.device.properties(), **changed}


def _absolute(caller: Caller, path: str) -> str:
    return posixpath.join(caller.request.folder(), path)


def _stored_paths(caller: Caller, top: PathEntry, recursive: bool) -> Iterator[str]:
    if top.stored:
        yield top.path
        if recursive and top.is_folder:
            yield from (path for path, _ in caller.files.walk(top.path))


def _split_partition(caller: Caller, arguments: list[str]) -> tuple[str, list[str]]:
    """The partition that a command names, and its other arguments."""
    for word in reversed(arguments):
        if word.startswith("/dev/"):
            entry = caller.find(word).entry
            name = entry and entry.partition
            others = [other for other in arguments if other != word]
            return name or caller.machine.device.find_partition(word), others
    raise _Failure("name a partition under /dev; a virtual device does not do this to image files")


_FORMATTERS = "mke2fs mkfs.ext2 mkfs.ext3 mkfs.ext4 make_ext4fs mkfs.f2fs make_f2fs"
TOOLS: dict[str, Callable[[Caller, list[str]], str]] = {
    "getprop": getprop,
    "setprop": setprop,
    "mountpoint": mountpoint,
    "chcon": chcon,
    "restorecon": restorecon,
    "reboot": reboot,
    "tune2fs": tune2fs,
    **dict.fromkeys(_FORMATTERS.split(), make_file_system),
    **dict.fromkeys(("e2fsck", "fsck.ext4", "fsck.f2fs"), check_file_system),
}
COMMANDS = frozenset({*TOOLS, *SHELL_TOOLS})
