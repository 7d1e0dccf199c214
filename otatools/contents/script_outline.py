"""What an updater-script would do, read from its syntax tree without running it.

Every branch is looked at, and only arguments that are constant are understood. `map_partition` and
the slot's suffix count as constant, since they just spell a partition's path.
"""

import posixpath
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from edify.numbers import parse_int
from edify.syntax import Comparison, Concat, FunctionCall, If, Literal, Node, Script, walk
from edify.text import to_bytes, to_text
from updater.block.patch_names import PartitionName, Version, parse_name, parse_sha1
from updater.errors import PackageError

MAPPER = "/dev/block/mapper/"

_MAX_FOLDED_DEPTH = 20
_SLOT_SUFFIX = b"ro.boot.slot_suffix"


class Method(StrEnum):
    BLOCKS = "blocks"  # block_image_update
    IMAGE = "image"  # an entry, as it is
    PATCH = "patch"  # apply_patch or patch_partition


class SourcePatch(NamedTuple):
    source: Version
    entry: str


@dataclass(frozen=True)
class Write:
    """Of a whole partition."""

    line: int
    location: str  # a path or a bare name, as the script has it
    method: Method
    entry: str  # the transfer list, the image, or the first patch
    new_data: str = ""
    patch_data: str = ""
    target: Version | None = None  # of a patch
    patches: tuple[SourcePatch, ...] = ()
    source_location: str = ""  # of a patch


class RangeCheck(NamedTuple):
    """`range_sha1(location, ranges) == sha1`"""

    line: int
    location: str
    ranges: str
    sha1: str
    of_target: bool  # it describes the partition after the update


@dataclass
class ScriptOutline:
    writes: list[Write] = field(default_factory=list)
    range_checks: list[RangeCheck] = field(default_factory=list)
    op_lists: list[str] = field(default_factory=list)  # entries
    mounts: dict[str, str] = field(default_factory=dict)  # locations, by mount point
    formats: list[str] = field(default_factory=list)  # locations
    properties: dict[str, list[str]] = field(default_factory=dict)  # what getprop is compared to
    extracted: dict[str, str] = field(default_factory=dict)  # entries or folders, by destination
    patched_files: list[str] = field(default_factory=list)
    programs: list[str] = field(default_factory=list)
    functions: set[str] = field(default_factory=set)
    cache_space: int = 0  # the most that apply_patch_space asks for


def outline_script(script: Script) -> ScriptOutline:
    reader = _Reader(script)
    for node in walk(script.root):
        with suppress(PackageError):  # a malformed name or hash, which a run would report
            reader.visit(node)
    return reader.outline


def constant(node: Node, depth: int = 0) -> str | None:
    """The value of an expression that does not depend on the device."""
    if isinstance(node, Literal):
        return to_text(node.value)
    name = node.name if isinstance(node, FunctionCall) else ""
    if depth and name == "getprop" and _is_slot_suffix(node):
        return ""
    joins = isinstance(node, Concat) or name in ("concat", "add_slot_suffix", "map_partition")
    if not joins or depth > _MAX_FOLDED_DEPTH:
        return None
    text = MAPPER if name == "map_partition" else ""
    for child in node.children:
        if (part := constant(child, depth + 1)) is None:
            return None
        text += part
    return text


def _is_slot_suffix(getprop: Node) -> bool:
    return any(isinstance(key, Literal) and key.value == _SLOT_SUFFIX for key in getprop.children)


def _extracted_entry(node: Node) -> str | None:
    return _constant_call(node, "package_extract_file", 1)[0]


def _constant_call(node: Node, name: str, count: int) -> list[str | None]:
    """The arguments of a call to `name`; all None if the node is something else."""
    if isinstance(node, FunctionCall) and node.name == name and len(node.arguments) == count:
        return [constant(argument) for argument in node.arguments]
    return [None] * count


class _Reader:
    def __init__(self, script: Script) -> None:
        self.outline = ScriptOutline()
        self._script = script
        self._updated: set[str] = set()
        # Android 5 tests for the source, and otherwise for the target: where that second test is.
        self._fallbacks: dict[str, Node] = {}

    def visit(self, node: Node) -> None:
        if isinstance(node, FunctionCall):
            self.outline.functions.add(node.name)
            values = [constant(argument) for argument in node.arguments]
            self._write(node, values, self._script.line(node.start))
            self._other_call(node, values)
        elif isinstance(node, Comparison):
            for tested, other in (node.left, node.right), (node.right, node.left):
                if (expected := constant(other)) is not None:
                    self._comparison(tested, expected, node.negated)
        elif isinstance(node, If) and node.otherwise and isinstance(node.condition, Comparison):
            location, _ = _constant_call(node.condition.left, "range_sha1", 2)
            if location and location not in self._updated:
                self._fallbacks[location] = node.otherwise

    def _comparison(self, tested: Node, expected: str, negated: bool) -> None:
        if name := _constant_call(tested, "getprop", 1)[0]:
            values = self.outline.properties.setdefault(name, [])
            values += [] if negated or expected in values else [expected]
        location, ranges = _constant_call(tested, "range_sha1", 2)
        if location and ranges:
            fallback = self._fallbacks.get(location)
            is_fallback = fallback is not None and fallback.start <= tested.start < fallback.end
            line, of_target = self._script.line(tested.start), location in self._updated
            check = RangeCheck(line, location, ranges, expected, of_target or is_fallback)
            self.outline.range_checks.append(check)

    def _write(self, node: FunctionCall, values: list[str | None], line: int) -> None:
        outline, arguments = self.outline, node.arguments
        match node.name, values:
            case "block_image_update", [str(location), _, str(new_data), str(patch_data)]:
                if entry := _extracted_entry(arguments[1]):
                    self._updated.add(location)
                    write = Write(line, location, Method.BLOCKS, entry, new_data, patch_data)
                    outline.writes.append(write)
            case "package_extract_file", [str(entry), str(target)] if _is_partition(target):
                outline.writes.append(Write(line, target, Method.IMAGE, entry))
            case "package_extract_file" | "package_extract_dir", [str(entry), str(target)]:
                outline.extracted[posixpath.normpath(target)] = entry
            case "write_raw_image" | "write_firmware_image", [path, str(location)]:
                self._flash(
                    line, location, self._entry_at(path or "") or _extracted_entry(arguments[0])
                )
            case "apply_patch", [str(source), str(target), str(sha1), str(size), *_]:
                self._apply_patch(
                    node, line, source, target, Version(_size(size), parse_sha1(sha1))
                )
            case "patch_partition", [str(target), str(source), _]:
                self._patch_partition(line, target, source, _extracted_entry(arguments[2]))
            case "run_program", _:
                self._dd(line, " ".join(filter(None, values)).split())

    def _other_call(self, node: FunctionCall, values: list[str | None]) -> None:
        outline = self.outline
        match node.name, values:
            case "update_dynamic_partitions", [_, *_]:
                outline.op_lists += filter(None, [_extracted_entry(node.arguments[0])])
            case "apply_patch_space", [str(size)]:
                outline.cache_space = max(outline.cache_space, _size(size))
            case ("mount", [_, str(location), str(point)] | [_, _, str(location), str(point), *_]):
                outline.mounts[point] = location
            case "format", [_, str(location)] | [_, _, str(location), *_]:
                outline.formats.append(location)
            case "run_program", [str(program), *_]:
                outline.programs.append(program)

    def _flash(self, line: int, location: str, entry: str | None) -> None:
        if entry:
            self.outline.writes.append(Write(line, location, Method.IMAGE, entry))

    def _dd(self, line: int, words: list[str]) -> None:
        options = dict(word.split("=", 1) for word in words if "=" in word)
        is_dd = "dd" in map(posixpath.basename, words)
        if is_dd and _is_partition(options.get("of", "")) and not {"seek", "skip"} & set(options):
            self._flash(line, options["of"], self._entry_at(options.get("if", "")))

    def _entry_at(self, path: str) -> str | None:
        """The entry that the script has extracted to a path by now."""
        if path.startswith("PACKAGE:"):
            return path.removeprefix("PACKAGE:")
        path = posixpath.normpath(path)
        for folder in _itself_and_parents(path):
            if (entry := self.outline.extracted.get(folder)) is not None:
                return (entry.rstrip("/") + path.removeprefix(folder)).lstrip("/")
        return None

    def _apply_patch(
        self, node: FunctionCall, line: int, source: str, target: str, wanted: Version
    ) -> None:
        old, new = parse_name(source), parse_name(source if target == "-" else target)
        if isinstance(new, str):
            self.outline.patched_files.append(new)
        elif isinstance(old, PartitionName):
            hashes, blobs = map(constant, node.arguments[4::2]), node.arguments[5::2]
            pairs = zip(hashes, map(_extracted_entry, blobs), strict=False)
            entries = {parse_sha1(sha1): entry for sha1, entry in pairs if sha1 and entry}
            patches = [
                SourcePatch(one, entries[one.sha1]) for one in old.versions if one.sha1 in entries
            ]
            self._patch(line, old, new, wanted, patches)

    def _patch_partition(self, line: int, target: str, source: str, entry: str | None) -> None:
        match parse_name(source), parse_name(target):
            case PartitionName(_, [before]) as old, PartitionName(_, [after]) as new if entry:
                self._patch(line, old, new, after, [SourcePatch(before, entry)])

    def _patch(
        self,
        line: int,
        old: PartitionName,
        new: PartitionName,
        target: Version,
        patches: list[SourcePatch],
    ) -> None:
        if patches:
            self.outline.writes.append(
                Write(
                    line,
                    new.location,
                    Method.PATCH,
                    patches[0].entry,
                    target=target,
                    patches=tuple(patches),
                    source_location=old.location,
                )
            )


def _is_partition(path: str) -> bool:
    return path.startswith(("/dev/block/", "/dev/mtd", "/dev/mmcblk"))


def _size(text: str) -> int:
    return max(parse_int(to_bytes(text)) or 0, 0)


def _itself_and_parents(path: str) -> Iterator[str]:
    while path.strip("/"):
        yield path
        path = posixpath.dirname(path)
