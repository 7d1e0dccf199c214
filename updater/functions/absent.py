"""Whether a file that the script misses here might well be there on a phone.

A device that was made up for a package holds no earlier build, and a skipped program has made
nothing. Neither explains a file that is missing from a place which the script itself has emptied
since, or whose name is a slip of the pen for one that is there.
"""

import difflib
import posixpath

from updater.device.base import Device
from updater.device.files import is_below, parent_of
from updater.effects import Action, Effect, script_effects
from updater.functions.context import DeviceCall
from updater.pipe import Verb

AROMA_FOLDERS = ("/tmp/aroma", "/tmp/aroma-data")  # which that installer fills before the script

_ALIKE = 0.8


def not_excused(call: DeviceCall, paths: list[str]) -> list[str]:
    return [path for path in paths if not is_excused(call, path)]


def is_excused(call: DeviceCall, path: str) -> bool:
    """Tells whether the function may pass over a missing path, and if so tells the user."""
    context, device = call.context, call.context.device
    skipped_at = context.last_skipped_program
    if not (context.device.lacks_earlier_build or skipped_at is not None):
        return False
    if not path.startswith("/") or device.files.exists(path) or _has_namesake(device, path):
        return False
    partition = _partition_holding(device, path)
    emptied_at = _last_emptied(call, posixpath.normpath(path), partition)
    where = f"line {call.line}: {call.name}"
    if skipped_at is not None and (emptied_at is None or emptied_at < skipped_at):
        why = "it is missing, and a skipped program may have made it"
        context.status.send(Verb.SKIPPED, f"{where} of {path}: {why}")
        return True
    is_prefilled = partition or parent_of(path) in AROMA_FOLDERS
    if context.device.lacks_earlier_build and is_prefilled and emptied_at is None:
        context.warn(
            f"{where}: assumed that the phone has {path}, which the package does not supply; "
            "without it the script fails here. --source gives the phone's real files"
        )
        return True
    return False


def _has_namesake(device: Device, path: str) -> bool:
    try:
        names = [name.lower() for name in device.files.names(parent_of(path))]
    except OSError:
        return False
    return bool(difflib.get_close_matches(posixpath.basename(path).lower(), names, 1, _ALIKE))


def _partition_holding(device: Device, path: str) -> str | None:
    """Returns None for the ramdisk, which each boot starts afresh."""
    mounts = device.mounts()
    point = max((point for point in mounts if is_below(path, point)), key=len, default="")
    return mounts[point] if mounts.get(point) in device.partitions() else None


def _last_emptied(call: DeviceCall, path: str, partition: str | None) -> int | None:
    """Finds where the script last emptied it. A call in a branch that was not taken counts too."""
    earlier = (one for one in script_effects(call.script) if one.span.start < call.node.start)
    emptying = (one for one in earlier if _empties(one, call.context.device, path, partition))
    return max((one.span.start for one in emptying), default=None)


def _empties(effect: Effect, device: Device, path: str, partition: str | None) -> bool:
    target = effect.target
    if effect.action in (Action.DELETE, Action.DELETE_TREE) and target:
        gone = posixpath.normpath(target)
        return gone == path or (effect.action is Action.DELETE_TREE and is_below(path, gone))
    if partition is None or not effect.action.replaces_contents:
        return False
    if target is None or partition in (target, device.partition_at(target)):
        return True
    return bool(effect.mount_point) and is_below(path, effect.mount_point or "")
