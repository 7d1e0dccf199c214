"""Every place where a package names a partition, with what it tells of it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from edify.statements import constant
from edify.syntax import FunctionCall
from otatools.contents.partitions import PackagePlan, image_name
from otatools.contents.script_outline import Method
from updater.effects import Action, Effect, command_effects, effects
from updater.package.archive import Archive

# A line that copies a boot image, or AnyKernel's setting for where it is.
_ABOUT_BOOT = re.compile(r"(?i)boot[\w-]{0,20}\.img|^\s*(?:block|boot\w{0,20})=")


class Mention(NamedTuple):
    location: str  # a path, or a bare MTD name
    mount_point: str = ""
    image: str = ""  # the NAME of the NAME.img that it gets
    size: int = 0  # what it must hold
    is_patched: bool = False  # so it may be larger than anything that the package says
    is_formatted: bool = False
    likely_name: str = ""


def written(archive: Archive, plan: PackagePlan) -> Iterator[Mention]:
    for one in plan.partitions:
        if one.write.line and one.write.method is not Method.IMAGE:
            yield Mention(one.write.location, "", one.name, one.least_size, one.needs_source)
    for write in plan.script.writes:
        if write.method is Method.IMAGE:
            is_there = write.entry in archive  # or a program makes the image
            size = archive.entry(write.entry).size if is_there else 0
            yield Mention(write.location, "", image_name(write) * is_there, size)


def in_call(call: FunctionCall) -> Iterator[Mention]:
    words = " ".join(filter(None, map(constant, call.arguments * (call.name == "run_program"))))
    likely_name = "boot" if _ABOUT_BOOT.search(words) else ""
    return (one._replace(likely_name=likely_name) for one in _mentions(effects(call)))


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


def in_shell_scripts(scripts: Mapping[str, str]) -> Iterator[Mention]:
    for line in (line for text in scripts.values() for line in text.split("\n")):
        if "/dev/block/" in line:
            likely_name = "boot" if _ABOUT_BOOT.search(line) else ""
            for mention in _mentions(command_effects(line.replace('"', "").split())):
                yield mention._replace(likely_name=likely_name)
