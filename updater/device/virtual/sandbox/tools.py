"""Commands of a recovery that busybox lacks, or that must know the device.

Each is started as a shell that reads TOOL_SCRIPT. Opening that path runs the command here, with
the arguments of the process that opens it, and yields a script that prints the result and exits.
"""

import getopt
import posixpath
import shlex
import stat
from collections.abc import Callable

from updater.device.program import ProgramStoppedError
from updater.device.remarks import RemarkKind
from updater.device.virtual.sandbox import disk_tools, key_tools, label_tools
from updater.device.virtual.sandbox.adapting import CP_WITH_LABELS, LS_WITH_LABELS
from updater.device.virtual.sandbox.executable import KEYCHECK
from updater.device.virtual.sandbox.properties import current_properties, set_property
from updater.device.virtual.sandbox.shell_tools import SHELL_TOOLS
from updater.device.virtual.sandbox.view import Caller
from updater.errors import DeviceError, MissingToolError, UpdaterError, describe


def tool_script(caller: Caller) -> str:
    name, *arguments = caller.process.argv or [""]
    name = posixpath.basename(name)
    if name in SHELL_TOOLS:
        return f"shift\n{SHELL_TOOLS[name]}"
    try:
        if name in _SCRIPTED:
            return _SCRIPTED[name](caller, arguments)
        if name not in _TOOLS:
            raise DeviceError("not found")
        return f"printf %s {shlex.quote(_TOOLS[name](caller, arguments))}\n"
    except (MissingToolError, ProgramStoppedError):
        raise
    except (getopt.GetoptError, OSError, UpdaterError) as error:
        complaint = f"{name.removesuffix('-Z')}: {describe(error)}\n" if str(error) else ""
        if complaint and caller.entry_of(2).format != stat.S_IFCHR:
            command = shlex.join(caller.process.argv)
            caller.machine.notices.remark(RemarkKind.FAILED_COMMAND, command, complaint.strip())
        return f"printf %s {shlex.quote(complaint)} >&2; exit 1\n"


def getprop(caller: Caller, arguments: list[str]) -> str:
    properties = current_properties(caller.machine.device)
    if not arguments:
        return "".join(f"[{key}]: [{value}]\n" for key, value in sorted(properties.items()))
    key, default, *_ = *arguments, ""
    return f"{properties.get(key) or default}\n"


def setprop(caller: Caller, arguments: list[str]) -> str:
    if len(arguments) != 2 or "=" in arguments[0]:
        raise DeviceError("usage: setprop NAME VALUE")
    key, value = arguments
    if key.startswith("ro.") and key in current_properties(caller.machine.device):
        raise DeviceError(f"failed to set property '{key}' to '{value}': it is read-only")
    set_property(caller.machine.device, key, value)
    return ""


def resetprop(caller: Caller, arguments: list[str]) -> str:
    """TWRP has this beside setprop. It changes read-only properties too."""
    options, operands = getopt.gnu_getopt(arguments, "dnpv", ["delete"])
    if {"-d", "--delete"} & dict(options).keys():
        operands.append("")
    if len(operands) != 2 or "=" in operands[0]:
        return getprop(caller, operands[:1])
    set_property(caller.machine.device, *operands)
    return ""


def mountpoint(caller: Caller, arguments: list[str]) -> str:
    options, paths = getopt.gnu_getopt(arguments, "q")
    if len(paths) != 1:
        raise DeviceError("usage: mountpoint [-q] DIR")
    points, path = caller.machine.mounts.points(), caller.absolute(paths[0])
    if posixpath.normpath(path) in points or caller.files.resolve(path) in points:
        return "" if options else f"{paths[0]} is a mountpoint\n"
    raise DeviceError("" if options else f"{paths[0]} is not a mountpoint")


def reboot(caller: Caller, _arguments: list[str]) -> str:
    caller.machine.notices.warn(
        "a program asked for a reboot; a virtual device goes on with the install"
    )
    return ""


def _do_nothing(_caller: Caller, _arguments: list[str]) -> str:
    """What these commands change is no part of a virtual device."""
    return ""


_FORMATTERS = "mke2fs mke2fs_static mkfs.ext2 mkfs.ext3 mkfs.ext4 make_ext4fs mkfs.f2fs make_f2fs"
_FILLERS = "e2fsdroid e2fsdroid_static sload.f2fs sload_f2fs"
_IDLE = "setenforce chattr log start stop"
_Tool = Callable[[Caller, list[str]], str]
# These return their output, and those that are scripted a script.
_TOOLS: dict[str, _Tool] = {
    "getprop": getprop,
    "setprop": setprop,
    "resetprop": resetprop,
    "mountpoint": mountpoint,
    "reboot": reboot,
    "chcon": label_tools.chcon,
    "restorecon": label_tools.restorecon,
    LS_WITH_LABELS: label_tools.list_with_labels,
    "getenforce": lambda _caller, _arguments: "Permissive\n",
    "tune2fs": disk_tools.tune2fs,
    "blkid": disk_tools.blkid,
    **dict.fromkeys(_FORMATTERS.split(), disk_tools.make_file_system),
    **dict.fromkeys(_FILLERS.split(), disk_tools.fill_file_system),
    **dict.fromkeys(("e2fsck", "fsck.ext4", "fsck.f2fs"), disk_tools.check_file_system),
    **dict.fromkeys(_IDLE.split(), _do_nothing),
}
_SCRIPTED: dict[str, _Tool] = {"getevent": key_tools.getevent, KEYCHECK: key_tools.keycheck}
COMMANDS = frozenset({*_TOOLS, *_SCRIPTED, *SHELL_TOOLS})
LISTED_COMMANDS = COMMANDS - {KEYCHECK, LS_WITH_LABELS, CP_WITH_LABELS}
