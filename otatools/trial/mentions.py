"""Every place where a package names a partition, with what it tells of it."""

import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from edify.numbers import parse_int
from edify.syntax import FunctionCall
from edify.text import to_bytes, to_text
from otatools.contents.partitions import PackagePlan, image_name
from otatools.contents.script_outline import Method, constant
from updater.base.sizes import MIB
from updater.block.patch_names import PartitionName, parse_name
from updater.block.ranges import Ranges
from updater.check.arguments import is_device_node
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.layout import UPDATE_BINARY

MAX_SHELL_SCRIPTS = 200
MAX_SHELL_SCRIPT_SIZE = MIB

# Not one that a variable or a wildcard completes.
_IN_SHELL = re.compile(
    r"/dev/block/(?:(?:[\w./*-]+/)?by-name/[\w-]++|(?:mmcblk\d+p|sd[a-z]|bml|stl)\d++)(?![$*?\[])"
)
_PATCHING = ("apply_patch", "apply_patch_check", "patch_partition", "patch_partition_check")
_ON_FIRST_ARGUMENT = ("block_image_update", "block_image_verify", "check_first_block")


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


def in_call(call: FunctionCall, archive: Archive) -> Iterator[Mention]:
    values = list(map(constant, call.arguments))
    match call.name, values:
        case ("mount", [_, str(location), str(point)] | [_, _, str(location), str(point), *_]):
            yield Mention(location, point)
        case "format", [_, str(location)]:
            yield Mention(location, is_formatted=True)
        case "format", [_, _, str(location), *rest]:
            size, point_given = (*rest, None, None)[:2]
            yield Mention(location, point_given or "", size=_size(size), is_formatted=True)
        case "wipe_block_device", [str(location), size]:
            yield Mention(location, size=_size(size))
        case "get_stage" | "set_stage" | "reboot_now", [str(location), *_]:
            yield Mention(location, "/misc")
        case "write_raw_image" | "write_firmware_image", [_, str(location)]:
            yield Mention(location)
        case "package_extract_file", [str(entry), str(location)] if is_device_node(location):
            size_of_entry = archive.entry(entry).size if entry in archive else 0
            yield Mention(location, "", posixpath.basename(entry).partition(".")[0], size_of_entry)
        case "run_program", _:
            yield from _in_command([word for text in values for word in (text or "").split()])
        case _:
            with suppress(PackageError):  # the run will say what is malformed
                yield from _in_other_call(call.name, values)


def _in_other_call(name: str, values: list[str | None]) -> Iterator[Mention]:
    if name in _PATCHING:
        for text in filter(None, values[:2]):
            if isinstance(named := parse_name(text), PartitionName):
                size = max((version.size for version in named.versions), default=0)
                yield Mention(named.location, size=size, is_patched=True)
    elif name == "range_sha1" and len(values) == 2 and values[0] and values[1]:
        yield Mention(values[0], size=Ranges.parse(values[1]).reach)
    elif name in _ON_FIRST_ARGUMENT and values and values[0]:
        yield Mention(values[0])
    elif name in ("tune2fs", "read_file", "write_value"):
        yield from (Mention(text) for text in values if text and text.startswith("/dev/block/"))


def _in_command(words: list[str]) -> Iterator[Mention]:
    mounts = "mount" in map(posixpath.basename, words[:2]) and words[-1].startswith("/")
    for node in _IN_SHELL.findall(" ".join(words)):
        yield Mention(node, words[-1] if mounts and words[-1] != node else "")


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
                yield from _in_command(line.replace('"', "").split())


def _size(text: str | None) -> int:
    return max(parse_int(to_bytes(text or "")) or 0, 0)
