"""Finding out, before a script writes anything, that this machine lacks a tool that it needs.

The package and the device are looked into only if a tool is missing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from edify.syntax import FunctionCall, Script, walk
from updater.device.files import is_below
from updater.effects import Action, Effect, effects, script_effects
from updater.errors import MissingToolError, UpdaterError
from updater.functions.context import Context

_PATCHING = Action.PATCH_FILE, Action.PATCH_IMAGE, Action.UPDATE_BLOCKS


def require_host_tools(script: Script, context: Context) -> None:
    """Raises MissingToolError."""
    found = script_effects(script)
    if any(effect.action in _PATCHING for effect in found):
        from updater.patch.deflate import require_classic_zlib

        _require(require_classic_zlib, lambda: _has_imgdiff(found, context))
    if context.device.is_virtual and any(effect.action.is_on_partition for effect in found):
        from updater.images.host_tools import find_debugfs, find_tune2fs

        _require(find_debugfs, lambda: _changes_an_image(found, context))
        _require(find_tune2fs, lambda: _tunes_an_image(script, context))


def _require(find: Callable[[], object], is_needed: Callable[[], bool]) -> None:
    try:
        find()
    except MissingToolError:
        if is_needed():
            raise


def _has_imgdiff(found: Sequence[Effect], context: Context) -> bool:
    from updater.block.transfer_list import MAX_LIST_SIZE
    from updater.patch.imgdiff import MAGICS

    package = context.package
    lists = {
        name for one in found if one.action is Action.UPDATE_BLOCKS for name in one.entries[:1]
    }
    for name in package.entries:
        with suppress(UpdaterError):  # the script will come to that
            if name in lists and b"\nimgdiff " in package.read(name, MAX_LIST_SIZE):
                return True
            if next(package.chunks(name), b"").startswith(MAGICS):
                return True
    return False


def _changes_an_image(found: Sequence[Effect], context: Context) -> bool:
    points = [
        effect.mount_point
        for effect in _on_ext4_images(found, context)
        if effect.action is Action.MOUNT and effect.mount_point
    ]
    paths = (effect.target for effect in found if effect.action.changes_files and effect.target)
    return any(is_below(path, point) for path in paths for point in points)


def _tunes_an_image(script: Script, context: Context) -> bool:
    calls = (n for n in walk(script.root) if isinstance(n, FunctionCall) and n.name == "tune2fs")
    tuning = {effect for call in calls for effect in effects(call)}
    return bool(tuning) and not tuning.isdisjoint(_on_ext4_images(script_effects(script), context))


def _on_ext4_images(found: Sequence[Effect], context: Context) -> Iterator[Effect]:
    """Those on a partition that holds one by then. What a script flashes is taken to be one."""
    from updater.images.detect import detect_file_system

    device, holds_one = context.device, dict[str, bool]()
    for effect in found:
        if not (effect.action.is_on_partition and effect.target):
            continue
        with suppress(UpdaterError, OSError):
            name = device.find_partition(effect.target)
            if effect.action.replaces_contents:
                holds_one[name] = effect.action in (Action.FLASH, Action.UPDATE_BLOCKS)
            elif name not in holds_one:
                with device.open_partition(name) as partition:
                    holds_one[name] = detect_file_system(partition) == "ext4"
            if holds_one[name]:
                yield effect
