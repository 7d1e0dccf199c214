"""Writes the op list that takes super from one build's layout to another's.

Room is given back before any is taken, so no step overfills a group. Android's updater applies the
list again when an interrupted package is sideloaded again, and fails to add what exists, so
whatever is new is first removed. The comments are in the form that Android's tools write, from
which `ota inspect` learns the layout that is expected.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from otatools.build.target_files import TargetFiles


@dataclass(frozen=True)
class Layout:
    limits: dict[str, int] = field(default_factory=dict)  # by group
    group_of: dict[str, str] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, build: TargetFiles) -> "Layout":
        return cls(
            {name: group.size for name, group in build.groups.items()},
            build.group_of,
            {name: build.image(name).padded_size for name in build.group_of},
        )

    def shrinks(self, partition: str, after: "Layout") -> bool:
        return self.sizes.get(partition, 0) > after.sizes.get(partition, 0) > 0


def make_op_list(before: Layout | None, after: Layout) -> bytes:
    """With no `before`, the list is for a full package. It is empty if nothing changes."""
    lines = [] if before else ["remove_all_groups"]
    if before:
        lines += [f"remove {name}" for name in after.sizes if name not in before.sizes]
    is_full, before = not before, before or Layout()
    moving = [p for p, group in after.group_of.items() if before.group_of.get(p, group) != group]
    lines += _releases(before, after, moving)
    if not is_full:
        lines += [f"remove_group {name}" for name in after.limits if name not in before.limits]
    lines += _groups(before, after)
    lines += _claims(before, after, moving)
    return "".join(f"{line}\n" for line in lines).encode()


def _releases(before: Layout, after: Layout, moving: list[str]) -> Iterator[str]:
    for name, size in before.sizes.items():
        if name not in after.sizes:
            yield f"remove {name}"
        if name in moving:
            yield f"# Move partition {name} from {before.group_of[name]} to default"
            yield f"move {name} default"
        if before.shrinks(name, after):
            yield f"# Shrink partition {name} from {size} to {after.sizes[name]}"
            yield f"resize {name} {after.sizes[name]}"


def _groups(before: Layout, after: Layout) -> Iterator[str]:
    yield from (f"remove_group {name}" for name in before.limits if name not in after.limits)
    for name, limit in after.limits.items():
        if name not in before.limits:
            yield f"add_group {name} {limit}"
        elif limit != (earlier := before.limits[name]):
            verb = "Grow" if limit > earlier else "Shrink"
            yield f"# {verb} group {name} from {earlier} to {limit}"
            yield f"resize_group {name} {limit}"


def _claims(before: Layout, after: Layout, moving: list[str]) -> Iterator[str]:
    for name, size in after.sizes.items():
        if name not in before.sizes:
            yield f"add {name} {after.group_of[name]}"
        if size > (earlier := before.sizes.get(name, 0)):
            yield f"# Grow partition {name} from {earlier} to {size}"
            yield f"resize {name} {size}"
        if name in moving:
            yield f"move {name} {after.group_of[name]}"
