"""Carries out the `reboot_now` of a package's own updater, on a virtual device.

It asks init for the reboot, through a socket. A sandbox has neither, so the updater ends there with
a complaint. All that comes before the reboot is done by then, so recovery carries it out.
"""

import re
from contextlib import suppress

from edify.errors import ScriptError
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.statements import constant_argument
from edify.syntax import FunctionCall, walk
from recovery.listener import UpdaterListener
from updater.device.base import Device
from updater.device.bcb import read_bcb
from updater.device.remarks import Remark, RemarkKind
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.layout import UPDATER_SCRIPT
from updater.pipe import Message, Verb

_FUNCTION = "reboot_now"
# Up to Android 10 the script aborts, and from 11 on the updater does.
_COMPLAINT = re.compile(r"reboot_now\(\) failed to reboot|(?:^|\] )Reboot failed\s*$")


def take_over_reboot(device: Device, package: Archive, listener: UpdaterListener) -> bool:
    """Call it after a failure. Returns whether that was only a reboot, which is now asked for."""
    if not any(map(_COMPLAINT.search, listener.last_output)) or not (targets := _targets(package)):
        return False
    # Only the updater knows which call it was. A package with a stage to go to ends up in recovery.
    target = "recovery" if len(targets) > 1 and read_bcb(device).stage else None
    if len(targets) == 1:
        target = targets.pop()
    if target is None:
        text = f"the sandbox cannot reboot, nor tell which target this {_FUNCTION}() asked for"
        listener.on_remark(Remark(RemarkKind.UNSUPPORTED, _FUNCTION, text))
        return False
    text = f"the package's updater cannot reboot a sandbox, so recovery did its {_FUNCTION}()"
    listener.on_remark(Remark(RemarkKind.STAND_IN, _FUNCTION, text))
    listener.on_message(Message(Verb.REBOOT, target))
    return True


def _targets(package: Archive) -> set[str | None]:
    """None stands for a target that the script computes."""
    with suppress(PackageError, ScriptError):
        script = parse(package.read(UPDATER_SCRIPT, MAX_SCRIPT_SIZE), UPDATER_SCRIPT)
        calls = (node for node in walk(script.root) if isinstance(node, FunctionCall))
        return {constant_argument(call, 1) for call in calls if call.name == _FUNCTION}
    return set()
