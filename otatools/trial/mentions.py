"""Every place where a package names a partition, with what it tells of it."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from edify.syntax import FunctionCall
from edify.text import to_text
from otatools.contents.partitions import PackagePlan, image_name
from otatools.contents.script_outline import Method
from updater.base.sizes import MIB
from updater.effects import Action, Effect, command_effects, effects
from updater.package.archive import Archive
from updater.package.layout import UPDATE_BINARY

MAX_SHELL_SCRIPTS = 200
MAX_SHELL_SCRIPT_SIZE = MIB


class Mention(NamedTuple):
    location: str  # a path, or a bare MTD name
    mount_point: str = ""
    image: str = ""  # the NAME of the NAME.img that it gets
    size: int = 0  # what it must hold
    is_patched: bool = False  # so it may be larger than anything that the package says
    is_formatted: bool = False


def written(archive: Archive, plan: PackagePlan) -> Iterator[Mention]:
    for one in plan.partitions:
        if one.write.line and one.write.method is not Method.IMAGE:
            yield Mention(one.write.location, "", one.name, one.least_size, one.needs_source)
    for write in plan.script.writes:
        if write.method is Method.IMAGE:
            size = archive.entry(write.entry).size if write.entry in archive else 0
            yield Mention(write.location, "", image_name(write), size)


def in_call(call: FunctionCall) -> Iterator[Mention]:
    return _mentions(effects(call))


def _mentions(found: Iterable[Effect]) -> Iterator[Mention]:
    for effect in found:
        if effect.action.is_on_partition and effect.target:
            yield Mention(
                effect.target,
                effect.mount_point or "",
                size=effect.size,
                is_patched=effect.action in (Action.CHECK_IMAGE, Action.PATCH_IMAGE),
                is_formatted=effect.action is Action.FORMAT,
            )


def in_shell_scripts(archive: Archive) -> Iterator[Mention]:
    scripts = (
        name
        for name, entry in archive.entries.items()
        if (name == UPDATE_BINARY or name.endswith(".sh")) and entry.size <= MAX_SHELL_SCRIPT_SIZE
        if not name.startswith("system/")  # those are for the main system to run
    )
    for name in islice(scripts, MAX_SHELL_SCRIPTS):
        text = to_text(archive.read(name, MAX_SHELL_SCRIPT_SIZE))
        for line in [] if text.startswith("\x7fELF") else text.split("\n"):
            if "/dev/block/" in line and not line.lstrip().startswith("#"):
                yield from _mentions(command_effects(line.replace('"', "").split()))
