"""What an updater-script would do, read from its syntax tree without running it.

Every branch is looked at. updater.effects says what each call does.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from edify.statements import is_call
from edify.syntax import And, Comparison, FunctionCall, If, Node, Not, Or, Script, Sequence, walk
from updater.block.patch_names import Version
from updater.effects import (
    Action,
    Effect,
    SourcePatch,
    byte_count,
    effects,
    extracted_entry,
    spelled,
)

_SYSTEM = re.compile(r"/(?:system(?:_root|_ext)?|vendor|product|odm)(?:/|$)")


class Method(StrEnum):
    BLOCKS = "blocks"  # block_image_update
    IMAGE = "image"  # an entry, as it is
    PATCH = "patch"  # apply_patch or patch_partition


@dataclass(frozen=True)
class Write:
    """Describes a call that writes a whole partition."""

    line: int
    location: str  # a path or a bare name, as the script has it
    method: Method
    entry: str  # the transfer list, the image, or the first patch
    new_data: str = ""
    patch_data: str = ""
    target: Version | None = None  # of a patch
    patches: tuple[SourcePatch, ...] = ()


class RangeCheck(NamedTuple):
    """This is the test `range_sha1(location, ranges) == sha1`."""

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
    system_entries: set[str] = field(default_factory=set)  # extracted into the system
    patched_files: list[str] = field(default_factory=list)
    programs: list[str] = field(default_factory=list)
    arguments: dict[str, set[str]] = field(default_factory=dict)  # constants, by function
    cache_space: int = 0  # the most that apply_patch_space asks for

    def entry_at(self, path: str) -> str | None:
        """Returns the entry that the script has extracted to a path."""
        path = posixpath.normpath(path)
        for folder in _itself_and_parents(path):
            if (entry := self.extracted.get(folder)) is not None:
                return (entry.rstrip("/") + path.removeprefix(folder)).lstrip("/")
        return None

    def is_system_file(self, entry: str) -> bool:
        return not self.system_entries.isdisjoint(["", *_itself_and_parents(entry)])


def outline_script(script: Script) -> ScriptOutline:
    reader = _Reader(script)
    for node in walk(script.root):
        reader.visit(node)
    return reader.outline


def _constant_call(node: Node, name: str, count: int) -> list[str | None]:
    """Returns the arguments of a call to `name`; all None if the node is something else."""
    if isinstance(node, FunctionCall) and node.name == name and len(node.arguments) == count:
        return list(map(spelled, node.arguments))
    return [None] * count


def _refusing_conditions(node: Node) -> list[Node]:
    """Lists the conditions in a statement whose truth leads to an abort."""
    if isinstance(node, And):
        *conditions, then = node.operands
    elif isinstance(node, If):
        conditions, then = [node.condition], node.then
    else:
        return []
    steps = then.operands if isinstance(then, Sequence) else [then]
    return conditions if any(is_call(step, "abort") for step in steps) else []


class _Reader:
    def __init__(self, script: Script) -> None:
        self.outline = ScriptOutline()
        self._script = script
        self._updated: set[str] = set()
        # Android 5 tests for the source, and otherwise for the target: where that second test is.
        self._fallbacks: dict[str, Node] = {}
        self._unwanted: set[Node] = set()  # conditions that the script needs to be false

    def visit(self, node: Node) -> None:
        self._unwanted.update(_refusing_conditions(node))
        if isinstance(node, Not) and node not in self._unwanted:
            self._unwanted.add(node.operand)
        elif isinstance(node, And | Or) and node in self._unwanted:
            self._unwanted.update(node.operands)
        if isinstance(node, FunctionCall):
            self._call(node)
        elif isinstance(node, Comparison):
            for tested, other in (node.left, node.right), (node.right, node.left):
                if (expected := spelled(other)) is not None:
                    self._comparison(tested, expected, node.negated != (node in self._unwanted))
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

    def _call(self, node: FunctionCall) -> None:
        outline = self.outline
        constants = (extracted_entry(one) or spelled(one) for one in node.arguments)
        outline.arguments.setdefault(node.name, set()).update(filter(None, constants))
        if node.name == "update_dynamic_partitions":
            outline.op_lists += filter(None, map(extracted_entry, node.arguments[:1]))
        size = byte_count(_constant_call(node, "apply_patch_space", 1)[0])
        outline.cache_space = max(outline.cache_space, size)
        for effect in effects(node):
            if effect.target is not None:
                self._write(effect, effect.target, self._script.line(node.start))
                self._other_effect(effect, effect.target)

    def _write(self, effect: Effect, location: str, line: int) -> None:
        writes = self.outline.writes
        if effect.action is Action.UPDATE_BLOCKS and effect.entries:
            self._updated.add(location)
            entry, new_data, patch_data = effect.entries
            writes.append(Write(line, location, Method.BLOCKS, entry, new_data, patch_data))
        elif effect.action is Action.FLASH:
            if image := effect.entries[0] if effect.entries else self.outline.entry_at(effect.file):
                writes.append(Write(line, location, Method.IMAGE, image))
        elif effect.patch:
            target, patches = effect.patch
            entry = patches[0].entry
            writes.append(Write(line, location, Method.PATCH, entry, "", "", target, patches))

    def _other_effect(self, effect: Effect, target: str) -> None:
        outline = self.outline
        match effect.action:
            case Action.EXTRACT | Action.EXTRACT_TREE if effect.entries:
                outline.extracted[posixpath.normpath(target)] = effect.entries[0]
                if _SYSTEM.match(target):
                    outline.system_entries.add(effect.entries[0].strip("/"))
            case Action.MOUNT if effect.mount_point:
                outline.mounts[effect.mount_point] = target
            case Action.FORMAT:
                outline.formats.append(target)
            case Action.PATCH_FILE:
                outline.patched_files.append(target)
            case Action.RUN:
                outline.programs.append(target)


def _itself_and_parents(path: str) -> Iterator[str]:
    while path.strip("/"):
        yield path
        path = posixpath.dirname(path)
