"""The super partition that an op list expects, and the slots that an A/B payload does."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from otatools.phones.phone import Phone
from otatools.trial.assumed import Assumed
from otatools.trial.partitions import least_size
from updater.base.sizes import KIB, MIB, round_up
from updater.device.virtual.spec import MAX_PARTITION_SIZE, PartitionSpec
from updater.errors import UpdaterError
from updater.images.super.create import size_needed
from updater.images.super.metadata import DEFAULT_GROUP
from updater.images.super.op_list import OpListStep
from updater.images.super.outline import outline_after, outline_before
from updater.package.archive import Archive
from updater.releases import release_of

if TYPE_CHECKING:
    from updater.package.payload.container import PayloadMetadata

_BLOCK = 4 * KIB
_SLOTS = 2
_FIRST_WITH_SNAPSHOTS = 11


def add_logical(
    assumed: Assumed, operations: Sequence[OpListStep], least_sizes: Mapping[str, int]
) -> None:
    """`least_sizes` has each logical partition that the script or the op list names."""
    before, after = outline_before(operations), outline_after(operations)
    added = {operation.partition for operation in operations if operation.verb == "add"}
    starts_afresh = any(operation.verb == "remove_all_groups" for operation in operations)
    assumed.groups = {name: limit or 0 for name, limit in before.groups.items()}
    for name, least in least_sizes.items():
        if name not in added or name in before.sizes:
            size = before.sizes.get(name) or round_up(least, _BLOCK)
            group = before.group_of.get(name) or DEFAULT_GROUP
            assumed.partitions[name] = PartitionSpec(name, size, group)
        elif starts_afresh and after.group_of.get(name) not in (None, DEFAULT_GROUP):
            # The list removes it and adds it again. Meanwhile it earns its line in the fstab.
            assumed.partitions[name] = PartitionSpec(name, 0, after.group_of[name])
        else:
            assumed.mount_points.pop(name, None)
    sizes = [one.size for one in assumed.partitions.values() if one.group]
    sizes += filter(None, after.sizes.values())
    limits = [sum(filter(None, outline.groups.values())) for outline in (before, after)]
    assumed.super_size = _super_size([max(sum(sizes), *limits)])


def add_slots(assumed: Assumed, archive: Archive, source_sizes: Mapping[str, int]) -> bool:
    """Returns whether the payload is incremental."""
    from updater.package.payload.container import read_payload_metadata
    from updater.package.payload.locate import payload_in_zip
    from updater.package.payload.manifest import is_incremental

    metadata = read_payload_metadata(payload_in_zip(archive).source)
    manifest = metadata.manifest
    groups = manifest.dynamic_partition_metadata.groups
    group_of = {name: group.name for group in groups for name in group.partition_names}
    assumed.ab, assumed.groups = True, {group.name: group.size for group in groups}
    logical_sizes = []
    for partition in manifest.partitions:
        name, new = partition.partition_name, partition.new_partition_info.size
        old = max(partition.old_partition_info.size, source_sizes.get(name, 0))
        size = (old or new) if name in group_of else max(old, new, least_size(name), 1)
        assumed.partitions[name] = PartitionSpec(name, round_up(size, _BLOCK), group_of.get(name))
        logical_sizes += [max(old, new)] * (name in group_of)
    one_slot = max(sum(logical_sizes), sum(assumed.groups.values()))
    if groups and manifest.dynamic_partition_metadata.snapshot_enabled:
        assumed.virtual_ab = True
        # Recovery can write a full payload over the old slot. Any other needs room for its COWs.
        needs_cows = is_incremental(manifest) or manifest.partial_update
        cows = _cow_sizes(metadata, assumed) if needs_cows else 0
        assumed.super_size = _super_size([max(one_slot, sum(logical_sizes) + cows)])
    elif groups:
        assumed.super_size = _super_size([one_slot] * 2)
    return is_incremental(manifest)


def can_have_snapshots(phone: Phone) -> bool:
    is_recent = (release_of(phone.properties) or 0) >= _FIRST_WITH_SNAPSHOTS
    return phone.ab and bool(phone.super_size) and is_recent


def _cow_sizes(metadata: "PayloadMetadata", assumed: Assumed) -> int:
    from updater.engine.validation import check_partitions
    from updater.engine.virtual_ab.cow_plan import plan_cow

    manifest = metadata.manifest
    with suppress(UpdaterError):  # the install says what is wrong
        check_partitions(metadata, manifest.partitions)
        specs = ((one, assumed.partitions[one.partition_name]) for one in manifest.partitions)
        return sum(plan_cow(manifest, one, spec.size).size for one, spec in specs if spec.group)
    return 0


def _super_size(contents: Collection[int]) -> int:
    return min(round_up(size_needed(contents, _SLOTS) + MIB, MIB), MAX_PARTITION_SIZE)
