"""Finds the room for an update on a Virtual A/B device. Nothing is written here.

The new slot's partitions lie on the old slot's extents. Their COWs take what is free in both
tables, and then /data. Recovery has no /data to use; if super is not enough, a full payload is
written over the old slot instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from updater.base.sizes import format_size
from updater.device.base import BOOTS_SNAPSHOTS_PROPERTY
from updater.device.snapshots import tables
from updater.device.snapshots.folders import COW_FOLDER
from updater.device.snapshots.records import NoRecordsError, open_records
from updater.device.snapshots.snapshot_pb2 import SnapshotRecord
from updater.engine.attempt import Attempt
from updater.engine.layout import NoSpaceError, plan_layout
from updater.engine.virtual_ab import NEEDS_SNAPSHOTS
from updater.engine.virtual_ab.cow_plan import CowPlan, plan_cow
from updater.engine.virtual_ab.lifecycle import cow_file_sizes
from updater.images.super.metadata import Attribute, Metadata
from updater.images.super.planner import Planner
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import Manifest, is_incremental

_MINOR_VERSION = 1  # of a table with the mark "updated"


@dataclass(frozen=True)
class Room:
    table: Metadata  # the target slot's
    cows: Mapping[str, CowPlan] = field(default_factory=dict)  # by names with no suffix
    records: Sequence[SnapshotRecord] = ()
    overwrites_because: str | None = None


def find_room(attempt: Attempt, manifest: Manifest, running: Metadata) -> Room:
    static = attempt.device.physical_partitions()
    table = plan_layout(running, attempt.source, manifest, static, in_place=True)
    try:
        return _with_snapshots(attempt, manifest, running, table)
    except PayloadError as error:
        if not attempt.in_recovery:
            raise
        if is_incremental(manifest) or manifest.partial_update:
            kind = "an incremental" if is_incremental(manifest) else "a partial"
            error.args = (
                f"{error}. {NEEDS_SNAPSHOTS}, and this is {kind} one. Apply it from the main "
                "system, or install the full package",
            )
            raise
        emptied = tables.given_up(running, attempt.source)
        table = plan_layout(emptied, attempt.source, manifest, static, in_place=True)
        return Room(table, overwrites_because=str(error))


def _with_snapshots(
    attempt: Attempt, manifest: Manifest, running: Metadata, table: Metadata
) -> Room:
    _check_bootable(attempt, running)
    source, target = f"_{attempt.source}", f"_{attempt.target}"
    planner = Planner(replace(table, minor_version=max(table.minor_version, _MINOR_VERSION)))
    for name, each in table.partitions.items():
        if name.endswith(target):
            planner.partitions[name] = replace(each, attributes=each.attributes | Attribute.UPDATED)
    old = {name: each for name, each in running.partitions.items() if name.endswith(source)}
    planner.partitions |= {name: replace(each, group="") for name, each in old.items()}
    planner.add_group(tables.COW_GROUP, 0)
    cows, records = {}, []
    for partition in manifest.partitions:
        name = partition.partition_name
        if (new := table.partitions.get(name + target)) and new.size:
            old_size = old[name + source].size if name + source in old else 0
            cows[name] = plan_cow(manifest, partition, old_size)
            records.append(_place(planner, name + target, cows[name], old_size))
    for name in old:
        planner.remove(name)
    _check_data(attempt, records)
    return Room(planner.finish(), cows, records)


def _place(planner: Planner, name: str, cow: CowPlan, old_size: int) -> SnapshotRecord:
    if min(cow.size, planner.free_size()):
        planner.add(name + tables.COW_SUFFIX, tables.COW_GROUP, Attribute.NONE)
        planner.resize(name + tables.COW_SUFFIX, min(cow.size, planner.free_size()))
    in_super = planner.partitions.get(name + tables.COW_SUFFIX)
    size, image = planner.partitions[name].size, cow.partition.new_partition_info
    return SnapshotRecord(
        name=name,
        state=SnapshotRecord.CREATED,
        device_size=size,
        snapshot_size=size,
        cow_partition_size=in_super.size if in_super else 0,
        cow_file_size=max(cow.size - (in_super.size if in_super else 0), 0),
        using_snapuserd=True,
        old_partition_size=old_size,
        compression_algorithm=cow.options.compression.name.lower(),
        estimated_cow_size=cow.partition.estimate_cow_size,
        compression_factor=cow.options.unit_size,
        image_size=image.size,
        image_sha256=image.hash,
    )


def _check_bootable(attempt: Attempt, running: Metadata) -> None:
    device, problem = attempt.device, None
    if tables.is_given_up(running, attempt.source):
        problem = f"slot {attempt.source} has given up its logical partitions already"
    elif "super" not in device.boots_snapshots_from:
        problem = (
            "nothing says that this device's main system can boot from snapshots. If it can, set "
            f"{BOOTS_SNAPSHOTS_PROPERTY}=super,data (docs/guides/virtual-ab.md has what that takes)"
        )
    else:
        try:
            with open_records(device):
                return
        except NoRecordsError as error:
            problem = str(error)
    raise PayloadError(ErrorCode.kInstallDeviceOpenError, problem)


def _check_data(attempt: Attempt, records: Sequence[SnapshotRecord]) -> None:
    device = attempt.device
    if not (needed := sum(record.cow_file_size for record in records)):
        return
    total = needed + sum(record.cow_partition_size for record in records)
    facts = f"the snapshots need {_bytes(total)}, and super has {_bytes(total - needed)} free"
    if attempt.in_recovery:
        raise NoSpaceError(needed, f"{facts}, so {needed} bytes are missing")
    if "data" not in device.boots_snapshots_from or not device.fstab.holding(COW_FOLDER):
        cause = f"the main system cannot boot from a COW in /data ({BOOTS_SNAPSHOTS_PROPERTY})"
        raise NoSpaceError(needed, f"{facts}, so {needed} bytes are missing: {cause}")
    # An earlier update's files go before these are made.
    free = device.files.free_space("/data") + sum(cow_file_sizes(device).values())
    if needed > free:
        raise NoSpaceError(
            needed,
            f"{facts}. That leaves {_bytes(needed)} for /data, which has {_bytes(free)} free, so "
            f"{needed - free} bytes are missing. Free some space there",
        )


def _bytes(size: int) -> str:
    return f"{size} bytes ({format_size(size)})"
