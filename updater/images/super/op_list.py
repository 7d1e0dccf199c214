"""dynamic_partitions_op_list: the steps that turn one layout of super into the next.

A line is an operation and its arguments with one space between them; `#` starts a comment. Names
have no slot suffix. Nothing here needs a device.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from edify.text import printable, to_text
from updater.base.sizes import MIB
from updater.errors import PackageError
from updater.images.super.metadata import DEFAULT_GROUP, LayoutError, Metadata
from updater.images.super.planner import Planner

OP_LIST_NAME = "dynamic_partitions_op_list"
MAX_OP_LIST_SIZE = MIB
MAX_OPERATIONS = 4096

_ARGUMENTS = {
    "add": ("partition", "group"),
    "remove": ("partition",),
    "resize": ("partition", "size"),
    "move": ("partition", "group"),
    "add_group": ("group", "size"),
    "resize_group": ("group", "size"),
    "remove_group": ("group",),
    "remove_all_groups": (),
}
_SIZE = re.compile(r"(?P<decimal>[0-9]{1,20})|0[xX](?P<hexadecimal>[0-9a-fA-F]{1,16})")
_SHOWN = 120  # characters of a line


@dataclass(frozen=True)
class OpListStep:
    line: int
    text: str
    comment: str  # the line before, where Android's tools note the earlier value
    verb: str
    partition: str = ""
    group: str = ""
    size: int = 0


def parse_op_list(data: bytes) -> list[OpListStep]:
    if len(data) > MAX_OP_LIST_SIZE:
        raise PackageError(f"the op list has {len(data)} bytes; the limit is {MAX_OP_LIST_SIZE}")
    if data.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        raise PackageError("the op list starts with a BOM or is UTF-16; save it as plain UTF-8")
    if re.search(rb"\r[^\S\n]*\S", data):
        raise PackageError(
            "the op list ends lines with CR alone, so a phone takes them for one line and drops "
            "all after its first #; save it with LF"
        )
    operations, earlier_comment = [], b""
    for number, line in enumerate(data.split(b"\n"), 1):
        code, _, comment = line.partition(b"#")
        if text := to_text(code.strip()):
            operations.append(_parse_line(number, text, to_text(earlier_comment.strip())))
        earlier_comment = comment
    if len(operations) > MAX_OPERATIONS:
        raise PackageError(f"the op list has more than {MAX_OPERATIONS} operations")
    return operations


def apply_op_list(
    metadata: Metadata, operations: Sequence[OpListStep], slot_suffix: str = ""
) -> Metadata:
    """Returns the table as the list leaves it. A LayoutError names the line at fault."""
    planner = Planner(metadata)
    overfilled_by: dict[str, OpListStep] = {}
    for operation in operations:
        group = operation.group + ("" if operation.group == DEFAULT_GROUP else slot_suffix)
        try:
            _apply(planner, operation, operation.partition + slot_suffix, group)
        except LayoutError as error:
            raise LayoutError(f"{_place(operation.line, operation.text)}: {error}") from None
        if planner.excess(group):
            overfilled_by[group] = operation
    try:
        return planner.finish()
    except LayoutError as error:
        cause = overfilled_by.get(next(filter(planner.excess, planner.groups)))
        place = _place(cause.line, cause.text) if cause else "after the op list"
        raise LayoutError(f"{place}: {error}") from None


def _apply(planner: Planner, operation: OpListStep, partition: str, group: str) -> None:
    match operation.verb:
        case "add":
            planner.add(partition, group)
        case "remove":
            planner.remove(partition)
        case "resize":
            planner.resize(partition, operation.size)
        case "move":
            planner.move(partition, group)
        case "add_group":
            planner.add_group(group, operation.size)
        case "resize_group":
            planner.resize_group(group, operation.size)
        case "remove_group":
            planner.remove_group(group)
        case "remove_all_groups":
            planner.remove_all_groups()


def _parse_line(number: int, text: str, comment: str) -> OpListStep:
    verb, *words = text.split(" ")
    if verb not in _ARGUMENTS:
        raise PackageError(
            f"{_place(number, text)}: Unknown operation in op_list; there are "
            f"{', '.join(_ARGUMENTS)}, each with one space before an argument"
        )
    names = _ARGUMENTS[verb]
    if len(words) != len(names):
        form = " ".join([verb, *map(str.upper, names)])
        raise PackageError(
            f"{_place(number, text)}: Op {verb} expects {len(names)} args, got {len(words)}; "
            f'write "{form}", with single spaces'
        )
    arguments = dict(zip(names, words, strict=True))
    digits = _SIZE.fullmatch(arguments.get("size", "0"))
    if not digits:
        raise PackageError(f"{_place(number, text)}: Op {verb} expects uint64; give bytes, no unit")
    size = int(digits["decimal"]) if digits["decimal"] else int(digits["hexadecimal"], 16)
    partition, group = arguments.get("partition", ""), arguments.get("group", "")
    return OpListStep(number, text, comment, verb, partition, group, size)


def _place(line: int, text: str) -> str:
    return f'op list line {line}, "{printable(text[:_SHOWN])}"'
