"""Finding out, before a script writes anything, that this machine lacks a tool that it needs.

The package and the device are looked into only if a tool is missing.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import dropwhile

from edify.errors import ScriptAbort
from edify.statements import Branch, constant_argument, flow
from edify.syntax import FunctionCall, Script
from updater.device.files import is_below
from updater.device.program import SandboxRefusal
from updater.effects import Action, Effect, effects, script_effects
from updater.errors import MissingToolError, PackageError, UpdaterError
from updater.functions.context import Context

_PATCHING = Action.PATCH_FILE, Action.PATCH_IMAGE, Action.UPDATE_BLOCKS
_READING = "read_file", "file_getprop", "apply_patch_check", "apply_patch", "run_program"


def require_host_tools(script: Script, context: Context) -> None:
    """Raises MissingToolError, or ScriptAbort at a program with no sandbox or emulator."""
    found = script_effects(script)
    if any(effect.action in _PATCHING for effect in found):
        from updater.patch.deflate import require_classic_zlib

        _require(require_classic_zlib, lambda: _has_imgdiff(found, context))
    if context.device.is_virtual and any(effect.action.is_on_partition for effect in found):
        from updater.images.host_tools import find_debugfs, find_fsck_erofs, find_tune2fs

        _require(find_debugfs, lambda: _changes_an_image(found, context))
        _require(find_tune2fs, lambda: _tunes_an_image(script, context))
        _require(find_fsck_erofs, lambda: _reads_compressed_erofs(script, context))
    options = context.options
    if not context.device.is_virtual:
        _require_file_system_tools(script, options.stubs)
    elif not (options.skip_programs or "run_program" in options.stubs):
        _require_sandbox(script, context)


def _certain_calls(script: Script) -> Iterator[FunctionCall]:
    """A call in a branch may be meant for another device, and so fails only once it is reached."""
    depth = 0
    for step in flow(script.root):
        if isinstance(step, Branch):
            depth += 1 if step is Branch.ENTER else -1
        elif not depth:
            yield step


def _require_file_system_tools(script: Script, stubs: Container[str]) -> None:
    from updater.device.linux.mkfs import MAKERS, find_maker
    from updater.images.host_tools import find_tune2fs

    for call in (one for one in _certain_calls(script) if one.name not in stubs):
        if call.name == "tune2fs":
            find_tune2fs()
        elif call.name == "format" and constant_argument(call, 0) in MAKERS:
            find_maker(constant_argument(call, 0) or "")


def _require_sandbox(script: Script, context: Context) -> None:
    """A program that comes before every write stops the script in time by itself."""
    found = script_effects(script)
    later = dropwhile(lambda effect: not effect.is_lasting, found)
    if not (runs := [effect for effect in later if effect.action is Action.RUN]):
        return
    from updater.device.virtual.folder_device import FolderDevice
    from updater.device.virtual.sandbox import require_emulator, require_sandbox

    device, package, run = context.device, context.package, runs[0]
    assert isinstance(device, FolderDevice)
    certain = {effect for call in _certain_calls(script) for effect in effects(call)}
    try:
        require_sandbox(device, run.target or "a program")
        for run in (one for one in runs if one in certain):
            path = run.target or ""
            entries = _extracted_to(path, found[: found.index(run)])
            entry, extraction = next((one for one in entries if one[0] in package), ("", None))
            if extraction in certain:
                with suppress(PackageError):  # the script will come to that
                    require_emulator(device, path, partial(package.head, entry))
    except SandboxRefusal as refusal:
        context.remark(refusal.remark)
        note = "the script was not started, so nothing is written"
        raise ScriptAbort(f"run_program(): {refusal}", script, run.span, [note]) from None


def _extracted_to(path: str, found: Sequence[Effect]) -> Iterator[tuple[str, Effect]]:
    """Yields each entry that would be extracted to a path, with its call, the latest first."""
    for one in reversed(found):
        is_extracted = one.action in (Action.EXTRACT, Action.EXTRACT_TREE) and one.entries
        if is_extracted and one.target and is_below(path, top := one.target.rstrip("/")):
            yield (one.entries[0].rstrip("/") + path.removeprefix(top)).lstrip("/"), one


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
        for effect in _on_images("ext4", found, context)
        if effect.action is Action.MOUNT and effect.mount_point
    ]
    paths = (effect.target for effect in found if effect.action.changes_files and effect.target)
    return any(is_below(path, point) for path in paths for point in points)


def _tunes_an_image(script: Script, context: Context) -> bool:
    tuning = {effect for call in script.calls if call.name == "tune2fs" for effect in effects(call)}
    on_images = _on_images("ext4", script_effects(script), context)
    return bool(tuning) and not tuning.isdisjoint(on_images)


def _reads_compressed_erofs(script: Script, context: Context) -> bool:
    """An image that the script flashes and mounts as erofs is taken to be compressed."""
    from updater.images.detect import detect_file_system
    from updater.images.erofs import ErofsReader

    calls = script.calls
    reads = [call for call in calls if call.name in _READING]
    paths = {constant_argument(call, n) or "" for call in reads for n in range(len(call.arguments))}
    as_erofs = {e for call in calls if constant_argument(call, 0) == "erofs" for e in effects(call)}
    device, found = context.device, script_effects(script)
    for mount in _on_images("erofs", found, context):
        if mount.action is not Action.MOUNT or not (point := mount.mount_point):
            continue
        names = [path.removeprefix(point) for path in paths if path and is_below(path, point)]
        with suppress(UpdaterError, OSError), device.open_partition(mount.target or "") as image:
            is_replaced = any(
                one.action.replaces_contents and device.partition_at(one.target or "") == image.name
                for one in found[: found.index(mount)]
            )
            if not is_replaced:
                if any(map(ErofsReader(image, scratch="").may_be_compressed, names)):
                    return True
            elif names and (mount in as_erofs or detect_file_system(image) == "erofs"):
                return True
    return False


def _on_images(file_system: str, found: Sequence[Effect], context: Context) -> Iterator[Effect]:
    """Yields the effects on a partition that by then holds such an image, or has been flashed."""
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
                    holds_one[name] = detect_file_system(partition) == file_system
            if holds_one[name]:
                yield effect
