"""The target slot's table in super. No I/O happens here.

The new table starts from the running slot's, so the same payload always gets the same table. It
keeps clear of that slot's extents, or with Virtual A/B takes them over.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

from updater.base.sizes import format_size, round_up
from updater.device.base import SUPER
from updater.device.slots import other_slot
from updater.images.super.metadata import DEFAULT_GROUP, LayoutError, Metadata
from updater.images.super.planner import Planner
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import Manifest

_LACKS_VIRTUAL_AB = "The payload is for Virtual A/B, which this device lacks (--virtual-ab). "


class NoSpaceError(PayloadError):
    def __init__(self, required: int, cause: str) -> None:
        super().__init__(ErrorCode.kNotEnoughSpace, cause)
        self.required = required


@dataclass(frozen=True)
class _Wanted:
    group: str  # with no slot suffix, like the partition's name
    size: int


def plan_layout(
    running: Metadata,
    source: str,
    manifest: Manifest,
    static: Collection[str],
    *,
    in_place: bool = False,
) -> Metadata:
    """`static` names the physical partitions, which no manifest can move into super."""
    target = other_slot(source)
    limits, wanted = _request(running, source, manifest)
    planner = Planner(running)
    planner.remove_slot(target)
    if in_place:
        planner.remove_slot(source)
    sizes = {}
    try:
        for group, limit in limits.items():
            planner.add_group(f"{group}_{target}", limit)
        for name, asked in wanted.items():
            if f"{name}_{target}" not in static:
                slotted = asked.group in limits  # the others, such as the default one, are shared
                group = f"{asked.group}_{target}" if slotted else asked.group
                planner.add(f"{name}_{target}", group)
                sizes[f"{name}_{target}"] = round_up(asked.size, running.geometry.block_size)
                if in_place and (old := running.partitions.get(f"{name}_{source}")):
                    new = planner.partitions[f"{name}_{target}"]
                    planner.partitions[f"{name}_{target}"] = replace(new, extents=old.extents)
        _check_limits(planner, sizes)
    except LayoutError as error:
        raise _cannot_lay_out(str(error)) from None
    try:
        for name in sorted(sizes, key=lambda name: sizes[name] >= planner.partitions[name].size):
            planner.resize(name, sizes[name])  # those that shrink go first
        return planner.finish()
    except LayoutError as error:
        total, beside = sum(sizes.values()), "" if in_place else " beside the running slot's"
        lacks = manifest.dynamic_partition_metadata.snapshot_enabled and not in_place
        raise NoSpaceError(
            total,
            f"the new slot's logical partitions need {total} bytes ({format_size(total)}){beside}: "
            f"{error}. {_LACKS_VIRTUAL_AB * lacks}Use a larger super",
        ) from None


def _request(
    running: Metadata, source: str, manifest: Manifest
) -> tuple[dict[str, int], dict[str, _Wanted]]:
    """Returns the limits of the new slot's groups, and its partitions."""
    suffix, groups = f"_{source}", manifest.dynamic_partition_metadata.groups
    new_sizes = {each.partition_name: each.new_partition_info.size for each in manifest.partitions}
    old = {n.removesuffix(suffix): p for n, p in running.partitions.items() if n.endswith(suffix)}
    limits, wanted = {group.name: group.size for group in groups}, {}
    for group in groups:
        for name in group.partition_names:
            if name in new_sizes:
                wanted[name] = _Wanted(group.name, new_sizes[name])
            elif not manifest.partial_update:
                raise _cannot_lay_out(f"group {group.name} lists {name}, and the payload lacks it")
    # A payload that does not describe the whole of super leaves the rest as it is now.
    keeps_others = manifest.partial_update or not groups
    for name, partition in old.items():
        if name not in wanted and (name in new_sizes or keeps_others):
            group_name = partition.group.removesuffix(suffix)
            wanted[name] = _Wanted(group_name, new_sizes.get(name, partition.size))
            if group_name != partition.group:
                limits.setdefault(group_name, running.groups[partition.group])
    limits.pop(DEFAULT_GROUP, None)
    return limits, wanted


def check_groups(running: Metadata, manifest: Manifest, has_virtual_ab: bool) -> None:
    """The groups must fit even when they are full: without Virtual A/B, those of both slots."""
    groups = manifest.dynamic_partition_metadata.groups
    wanted = sum(group.size for group in groups)
    room = sum(disk.size - disk.first_usable for disk in running.disks)
    room, share = (room, "") if has_virtual_ab else (room // 2, "half of ")
    # A phone that was given dynamic partitions later has a super for each slot.
    if wanted > room and running.disks[0].name == SUPER:
        lacks = manifest.dynamic_partition_metadata.snapshot_enabled and not has_virtual_ab
        raise _cannot_lay_out(
            f"the payload's groups ({', '.join(group.name for group in groups)}) may hold {wanted} "
            f"bytes, and {share}super's space is {room}, so {wanted - room} bytes are missing. "
            f"{_LACKS_VIRTUAL_AB * lacks}Use a larger super, or smaller groups"
        )


def _check_limits(planner: Planner, sizes: dict[str, int]) -> None:
    for group, limit in planner.groups.items():
        members = [name for name in planner.members(group) if name in sizes]
        if limit and (total := sum(sizes[name] for name in members)) > limit:
            raise LayoutError(
                f"group {group} may hold {limit} bytes, and {', '.join(members)} would take "
                f"{total}, so {total - limit} bytes are missing"
            )


def _cannot_lay_out(cause: str) -> PayloadError:
    message = f"the new slot cannot be laid out in super: {cause}"
    return PayloadError(ErrorCode.kInstallDeviceOpenError, message)
