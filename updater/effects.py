"""What an edify call mounts, formats or writes, read from its arguments without running it.

Only constant arguments are understood. `map_partition` and the slot's suffix count as constant,
since they just spell a partition's path.
"""

import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from edify.numbers import parse_int
from edify.source import Span
from edify.statements import constant, constant_argument, is_call
from edify.syntax import Concat, FunctionCall, Node, Script
from edify.text import to_bytes
from updater.base.block_device import MAPPER
from updater.block.patch_names import PartitionName, Version, parse_name, parse_sha1
from updater.block.ranges import Ranges
from updater.errors import PackageError

_MAX_FOLDED_DEPTH = 20
_DEVICE_NODE = re.compile(
    r"/dev/(?:(?:block|mtd|ubi)/.*[^/]|(?!(?:null|zero|full|u?random|std\w+|tty\w*|tmp|block)$)\w+)"
)
# Not one that a variable or a wildcard completes.
_NODE_IN_COMMAND = re.compile(
    r"/dev/block/(?:(?:[\w./*-]{1,200}/)?by-name/[\w-]++|(?:mmcblk\d+p|sd[a-z]|bml|stl)\d++)(?![$*?\[])"
)
_ERASING_COMMAND = re.compile(r"mkfs|mke2fs|make_ext4fs|make_f2fs|format|erase|wipe|\brm$")


class Action(Enum):
    # The target of these is a partition, by path or by bare name.
    MOUNT = auto()
    FORMAT = auto()
    ERASE = auto()
    FLASH = auto()  # with an image, as it is
    UPDATE_BLOCKS = auto()
    PATCH_IMAGE = auto()
    CHECK_IMAGE = auto()
    USE = auto()
    # The target of these is a path among the files.
    UNMOUNT = auto()
    RUN = auto()
    EXTRACT = auto()
    EXTRACT_TREE = auto()
    PATCH_FILE = auto()
    CHANGE = auto()
    DELETE = auto()
    DELETE_TREE = auto()

    @property
    def is_on_partition(self) -> bool:
        return self.value <= Action.USE.value

    @property
    def replaces_contents(self) -> bool:
        return self in (Action.FORMAT, Action.ERASE, Action.FLASH, Action.UPDATE_BLOCKS)

    @property
    def changes_files(self) -> bool:
        return self.value >= Action.EXTRACT.value


class SourcePatch(NamedTuple):
    source: Version
    entry: str


class ImagePatch(NamedTuple):
    target: Version
    patches: tuple[SourcePatch, ...]


class Effect(NamedTuple):
    action: Action
    target: str | None  # None if it is not constant
    span: Span = Span(0, 0)  # of the argument that gives the target
    mount_point: str | None = ""
    size: int = 0  # what the partition must hold
    entries: tuple[str, ...] = ()  # what is extracted; or a transfer list, its data and its patches
    file: str = ""  # the device's file that is flashed
    patch: ImagePatch | None = None

    @property
    def is_lasting(self) -> bool:
        is_kept = self.action.changes_files and not f"{self.target}/".startswith("/tmp/")
        return is_kept or self.action.replaces_contents or self.action is Action.PATCH_IMAGE


_FILE_ARGUMENTS = {
    "unmount": (Action.UNMOUNT, slice(1)),
    "delete": (Action.DELETE, slice(None)),
    "delete_recursive": (Action.DELETE_TREE, slice(None)),
    "symlink": (Action.CHANGE, slice(1, None)),
    "set_perm": (Action.CHANGE, slice(3, None)),
    "set_perm_recursive": (Action.CHANGE, slice(4, None)),
    "set_metadata": (Action.CHANGE, slice(1)),
    "set_metadata_recursive": (Action.CHANGE, slice(1)),
}


@lru_cache(maxsize=1)
def script_effects(script: Script) -> Sequence[Effect]:
    """Lists the effects of every branch, in the order of the source."""
    return [effect for call in script.calls for effect in effects(call)]


def effects(call: FunctionCall) -> list[Effect]:
    if call.name in _FILE_ARGUMENTS:
        action, chosen = _FILE_ARGUMENTS[call.name]
        return [Effect(action, constant(node), node.span) for node in call.arguments[chosen]]
    values = list(map(spelled, call.arguments))
    with suppress(PackageError):  # a malformed name, hash or range, which a run reports
        for decode in _on_volume, _writing, _patching, _using:
            if found := decode(call, values):
                return found
    return []


def writes_partition(call: FunctionCall) -> bool:
    """Says whether the call itself, and not a program that it runs, writes a whole image."""
    writing = (Action.FLASH, Action.UPDATE_BLOCKS, Action.PATCH_IMAGE)
    is_candidate = call.name != "run_program" and call.name not in _FILE_ARGUMENTS
    return is_candidate and any(effect.action in writing for effect in effects(call))


def is_device_node(path: str) -> bool:
    """Says whether a path looks like a partition's. Some phones have /dev/bootimg and the like."""
    return bool(_DEVICE_NODE.fullmatch(path))


def entries_read(call: FunctionCall) -> Iterator[tuple[str, Span]]:
    """Yields each entry that a call needs by name. `package_extract_dir` needs a folder instead."""
    indexes = {"package_extract_file": [0], "write_firmware_image": [0]}.get(call.name, [])
    for index in [2, 3] if call.name in ("block_image_update", "block_image_verify") else indexes:
        name = constant_argument(call, index)
        if call.name == "write_firmware_image":
            name = _in_package(name)
        if name is not None:
            yield name, call.arguments[index].span


def extracted_entry(node: Node) -> str | None:
    """Returns the entry that a `package_extract_file` with one argument gives as a blob."""
    is_blob = is_call(node, "package_extract_file") and len(node.children) == 1
    return spelled(node.children[0]) if is_blob else None


def spelled(node: Node, depth: int = 0) -> str | None:
    """Returns the value of an expression, if it is constant but for the slot's suffix."""
    name = node.name if isinstance(node, FunctionCall) else ""
    if depth and name == "getprop":
        return "" if "ro.boot.slot_suffix" in map(constant, node.children) else None
    joins = isinstance(node, Concat) or name in ("concat", "add_slot_suffix", "map_partition")
    if not joins or depth > _MAX_FOLDED_DEPTH:
        return constant(node, 0)
    parts = [spelled(child, depth + 1) for child in node.children]
    prefix = MAPPER if name == "map_partition" else ""
    return None if None in parts else prefix + "".join(filter(None, parts))


def byte_count(text: str | None) -> int:
    return max(parse_int(to_bytes(text or "")) or 0, 0)


def command_effects(words: Sequence[str]) -> Iterator[Effect]:
    """Yields what a command line seems to do, whether `run_program` or a shell script has it."""
    names = list(map(posixpath.basename, words))
    options = dict(word.split("=", 1) for word in words if "=" in word)
    mounts = "mount" in names[:2] and words[-1].startswith("/")
    for node in _NODE_IN_COMMAND.findall(" ".join(words)):
        if mounts and words[-1] != node:
            yield Effect(Action.MOUNT, node, mount_point=words[-1])
        else:
            yield Effect(Action.USE, node)
    output = options.get("of", "")
    if "dd" in names and is_device_node(output) and not set(output) & set("$*?[`;&|)"):
        is_whole = not {"seek", "skip"} & set(options)
        yield Effect(Action.FLASH if is_whole else Action.USE, output, file=options.get("if", ""))
    elif names[:1] == ["flash_image"] and len(words) == 3 and "$" not in words[1]:
        yield Effect(Action.FLASH, words[1], file=words[2])
    elif erasing := [index for index, name in enumerate(names) if _ERASING_COMMAND.search(name)]:
        for word in words[erasing[0] + 1 :]:
            if _NODE_IN_COMMAND.fullmatch(word):
                yield Effect(Action.ERASE, word)
            elif word.strip("/"):  # a folder, or a volume by its name
                yield Effect(Action.DELETE_TREE, "/" + word.lstrip("/"))


Values = list[str | None]


def _on_volume(call: FunctionCall, values: Values) -> list[Effect]:
    nodes = call.arguments
    match call.name, values:
        case "mount", [_, location, point] | [_, _, location, point, *_]:
            return [Effect(Action.MOUNT, location, call.span, point)]
        case "format", [_, location]:
            return [Effect(Action.FORMAT, location, nodes[1].span)]
        case "format", [_, _, location, *rest]:
            size, point = (*rest, "", "")[:2]
            return [Effect(Action.FORMAT, location, nodes[2].span, point, byte_count(size))]
        case "wipe_block_device", [location, size]:
            return [Effect(Action.ERASE, location, nodes[0].span, size=byte_count(size))]
    return []


def _writing(call: FunctionCall, values: Values) -> list[Effect]:
    nodes = call.arguments
    match call.name, values:
        case "package_extract_file", [entry, target]:
            is_mapped = is_call(nodes[1], "map_partition") or is_call(nodes[1], "add_slot_suffix")
            action = Action.FLASH if is_mapped or is_device_node(target or "") else Action.EXTRACT
            return [Effect(action, target, nodes[1].span, entries=_all_known(entry))]
        case "package_extract_dir", [entry, target]:
            return [Effect(Action.EXTRACT_TREE, target, nodes[1].span, entries=_all_known(entry))]
        case "write_raw_image" | "write_firmware_image", [path, location]:
            entries = _all_known(_in_package(path) or extracted_entry(nodes[0]))
            return [Effect(Action.FLASH, location, nodes[1].span, entries=entries, file=path or "")]
        case "block_image_update", [location, _, new_data, patch_data]:
            entries = _all_known(extracted_entry(nodes[1]), new_data, patch_data)
            return [Effect(Action.UPDATE_BLOCKS, location, nodes[0].span, entries=entries)]
        case "rename", [old, new]:
            moved = Effect(Action.DELETE_TREE, old, nodes[0].span)
            return [moved, Effect(Action.CHANGE, new, nodes[1].span)]
        case "write_value", [_, path]:
            action = Action.USE if (path or "").startswith("/dev/block/") else Action.CHANGE
            return [Effect(action, path, nodes[1].span)]
    return []


def _patching(call: FunctionCall, values: Values) -> list[Effect]:
    nodes = call.arguments
    match call.name, values:
        case "apply_patch", [str(source), str(target), sha1, size, *_]:
            old, new = parse_name(source), parse_name(source if target == "-" else target)
            if isinstance(new, str):
                return [
                    *_checked(call, old),
                    Effect(Action.PATCH_FILE, new, nodes[target != "-"].span),
                ]
            pairs = zip(values[4::2], map(extracted_entry, nodes[5::2]), strict=False)
            entries = {parse_sha1(digest): entry for digest, entry in pairs if digest and entry}
            return _patched(
                call, old, new, Version(byte_count(size), parse_sha1(sha1 or "")), entries
            )
        case "patch_partition", [target, source, _]:
            match parse_name(source or ""), parse_name(target or ""), extracted_entry(nodes[2]):
                case PartitionName(_, [before]) as old, PartitionName(_, [after]) as new, entry:
                    return _patched(call, old, new, after, {before.sha1: entry} if entry else {})
            return [Effect(Action.PATCH_IMAGE, None, call.span)]
        case "apply_patch_check" | "patch_partition_check", _:
            return _checked(call, *map(parse_name, filter(None, values[:2])))
    return []


def _checked(call: FunctionCall, *names: PartitionName | str) -> list[Effect]:
    return [
        Effect(
            Action.CHECK_IMAGE,
            name.location,
            call.span,
            size=max((0, *(v.size for v in name.versions))),
        )
        for name in names
        if isinstance(name, PartitionName)
    ]


def _patched(
    call: FunctionCall,
    old: PartitionName | str,
    new: PartitionName,
    wanted: Version,
    entries: dict[str, str],
) -> list[Effect]:
    patch = None
    if isinstance(old, PartitionName):
        patches = [
            SourcePatch(one, entries[one.sha1]) for one in old.versions if one.sha1 in entries
        ]
        patch = ImagePatch(wanted, tuple(patches)) if patches else None
    written = Effect(Action.PATCH_IMAGE, new.location, call.span, size=wanted.size, patch=patch)
    return [*_checked(call, old, new), written]


def _using(call: FunctionCall, values: Values) -> list[Effect]:
    match call.name, values:
        case "run_program", [program, *_]:
            found = command_effects([word for text in values for word in (text or "").split()])
            return [
                Effect(Action.RUN, program, call.span),
                *(one._replace(span=call.span) for one in found),
            ]
        case "get_stage" | "set_stage" | "reboot_now", [location, *_]:
            return [Effect(Action.USE, location, call.span, "/misc")]
        case "range_sha1", [location, ranges]:
            reach = Ranges.parse(ranges).reach if ranges else 0
            return [Effect(Action.USE, location, call.span, size=reach)]
        case "block_image_verify" | "block_image_recover" | "check_first_block", [location, *_]:
            return [Effect(Action.USE, location, call.span)]
        case "tune2fs" | "read_file", _:
            nodes = [text for text in values if text and text.startswith("/dev/block/")]
            return [Effect(Action.USE, node, call.span) for node in nodes]
    return []


def _in_package(path: str | None) -> str | None:
    return path.removeprefix("PACKAGE:") if path and path.startswith("PACKAGE:") else None


def _all_known(*names: str | None) -> tuple[str, ...]:
    return () if None in names else tuple(name or "" for name in names)
