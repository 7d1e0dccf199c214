"""What an op list alone tells of the layout before and after it.

An incremental list names only what changes, so a value that it does not give is None. Earlier
values come from the comments of Android's tools, such as "Grow partition system from 4096 to 8192".
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from updater.images.super.metadata import DEFAULT_GROUP
from updater.images.super.op_list import OpListStep

_ADDS = {"remove": "add", "remove_group": "add_group"}
_EARLIER = re.compile(r"(?:Grow|Shrink|Move) (?:partition|group) \S+ from (\S+) to \S+")


@dataclass
class Outline:
    groups: dict[str, int | None] = field(default_factory=dict)  # limits; never the default group
    sizes: dict[str, int | None] = field(default_factory=dict)  # by partition
    group_of: dict[str, str | None] = field(default_factory=dict)  # by partition


def outline_before(operations: Sequence[OpListStep]) -> Outline:
    """Returns the groups and partitions that the list expects to find."""
    before = Outline()
    new_groups, new_partitions = {"", DEFAULT_GROUP}, {""}
    added = {(one.verb, one.partition or one.group) for one in operations}
    for operation in operations:
        verb, partition, group = operation.verb, operation.partition, operation.group
        if verb == "remove_all_groups":
            break
        if verb in _ADDS and (_ADDS[verb], partition or group) in added:
            continue  # it only makes sure that the name is free
        if verb == "add_group":
            new_groups.add(group)
        elif verb == "add":
            new_partitions.add(partition)
        noted = _EARLIER.fullmatch(operation.comment)
        earlier = noted[1] if noted else None
        if group not in new_groups and before.groups.get(group) is None:
            before.groups[group] = _size(earlier) if verb == "resize_group" else None
        if partition not in new_partitions:
            if before.sizes.get(partition) is None:
                before.sizes[partition] = _size(earlier) if verb == "resize" else None
            if before.group_of.get(partition) is None:
                before.group_of[partition] = earlier if verb == "move" else None
    for name in before.group_of.values():
        if name and name != DEFAULT_GROUP:
            before.groups.setdefault(name, None)
    return before


def outline_after(operations: Sequence[OpListStep]) -> Outline:
    """Returns the groups and partitions that the list names and leaves in place."""
    after = outline_before(operations)
    for operation in operations:
        partition, group = operation.partition, operation.group
        match operation.verb:
            case "add":
                after.sizes[partition], after.group_of[partition] = 0, group
            case "remove":
                after.sizes.pop(partition, None)
                after.group_of.pop(partition, None)
            case "resize":
                after.sizes[partition] = operation.size
                after.group_of.setdefault(partition, None)
            case "move":
                after.group_of[partition] = group
                after.sizes.setdefault(partition, None)
            case "add_group" | "resize_group" if group != DEFAULT_GROUP:
                after.groups[group] = operation.size
            case "remove_group":
                after.groups.pop(group, None)
            case "remove_all_groups":
                kept = {n: g for n, g in after.group_of.items() if g == DEFAULT_GROUP}
                after = Outline({}, {name: after.sizes[name] for name in kept}, dict(kept))
    return after


def _size(word: str | None) -> int | None:
    return int(word) if word and re.fullmatch(r"[0-9]{1,20}", word) else None
