"""The first action: everything that can be known of a payload and a device before a write."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from updater.base.block_device import BlockDevice
from updater.base.sizes import format_size, round_up
from updater.device.base import SUPER, Device
from updater.device.snapshots.tables import is_given_up, without_snapshots
from updater.device.trust import trusted_keys
from updater.engine import downgrade, strictness
from updater.engine.attempt import Attempt, failing_as
from updater.engine.layout import check_groups, plan_layout
from updater.engine.source import check_old_partitions, old_partition
from updater.engine.validation import check_for_device, check_partitions, reads_source
from updater.engine.verity import Verity
from updater.images.super.metadata import Metadata, MetadataError
from updater.images.super.slots import read_slot
from updater.package.payload.container import PayloadMetadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers
from updater.package.payload.manifest import Manifest, PartitionUpdate
from updater.package.payload.signatures import verify_metadata

if TYPE_CHECKING:
    from keys.public_key import TrustedKey
    from updater.engine.virtual_ab.room import Room


@dataclass(frozen=True)
class InstallPlan:
    metadata: PayloadMetadata
    keys: Sequence["TrustedKey"] | None  # None only for a trial run, which checks no signature
    layout: Metadata | None  # the target slot's table in super
    copied: Sequence[str]  # the partitions that a partial update leaves out
    powerwash: bool
    room: "Room | None" = None  # only where both the device and the payload have Virtual A/B

    @property
    def overwrites(self) -> bool:
        """Tells whether the running slot's logical partitions are written over."""
        return bool(self.room and self.room.overwrites_because)

    @property
    def partitions(self) -> Sequence[PartitionUpdate]:
        return list(self.metadata.manifest.partitions)

    @property
    def block_size(self) -> int:
        return int(self.metadata.manifest.block_size)


def make_plan(attempt: Attempt, metadata: PayloadMetadata, headers: Headers) -> InstallPlan:
    headers.check_metadata(metadata)
    keys = _verify_metadata(attempt, metadata) if attempt.checks_signatures else None
    manifest = metadata.manifest
    if older := downgrade.check_timestamps(manifest, attempt.properties):
        attempt.warn(f"this device allows downgrades, and {older}")
    wipe = not headers.spl_downgrade and downgrade.security_patch_needs_wipe(
        manifest, attempt.properties
    )
    if wipe:
        attempt.warn("the security patch level goes back, so /data will be wiped")
    with failing_as(ErrorCode.kDownloadOperationExecutionError):
        check_partitions(metadata, manifest.partitions)
    check_for_device(metadata)
    headers.check_file_size(metadata.payload_size)
    with failing_as(ErrorCode.kInstallDeviceOpenError, "read the partition tables"):
        layout, room = _plan_super(attempt, manifest)
        sizes = _target_sizes(attempt, layout)
        copied = _left_out(attempt, manifest, sizes) if manifest.partial_update else []
    if room:  # the logical ones are on the same extents in both slots
        copied = [
            name for name in copied if f"{name}_{attempt.target}" not in room.table.partitions
        ]
    for partition in manifest.partitions:
        _check_room(attempt, partition, sizes, manifest.block_size)
    return InstallPlan(metadata, keys, layout, copied, headers.powerwash or wipe, room)


def _verify_metadata(attempt: Attempt, metadata: PayloadMetadata) -> Sequence["TrustedKey"]:
    with failing_as(ErrorCode.kDownloadMetadataSignatureVerificationError, "load the trusted keys"):
        keys = trusted_keys(attempt.device)
    attempt.log(f"Metadata signature verified with {verify_metadata(metadata, keys).description}")
    return keys


@contextmanager
def checked_sources(attempt: Attempt, plan: InstallPlan) -> Iterator[Mapping[str, BlockDevice]]:
    """Yields the running slot's partitions, if it is the build that the payload was made from."""
    partitions = {each.partition_name: each for each in plan.partitions if reads_source(each)}
    with open_slot(attempt.device, attempt.source, list(partitions)) as stored:
        sources = {
            name: old_partition(partition, stored[name], plan.block_size)
            for name, partition in partitions.items()
        }
        with failing_as(ErrorCode.kDownloadStateInitializationError, "read the running slot"):
            check_old_partitions(plan.partitions, sources, plan.block_size, attempt.stop.check)
        for source in sources.values():
            if count := len(source.mended):
                attempt.warn(
                    f"{source.name} has {count} damaged block{'s' * (count > 1)}, which its FEC "
                    "made up for; the storage may be failing"
                )
        yield sources


def labels_of(attempt: Attempt, plan: InstallPlan) -> dict[str, int]:
    """Says how many of each partition's operations and verity steps the checkpoint has as done."""
    checkpoint, labels = attempt.progress.checkpoint, {}
    operations, steps = checkpoint.next_operation, checkpoint.verity_steps
    for partition in plan.partitions:
        done = min(operations, len(partition.operations))
        verity = min(steps, Verity.of(partition, plan.block_size).steps)
        labels[partition.partition_name] = done + verity
        operations, steps = operations - done, steps - verity
    return labels


@contextmanager
def open_targets(attempt: Attempt, plan: InstallPlan) -> Iterator[dict[str, BlockDevice]]:
    """Yields the payload's partitions, for writing. A snapshot is taken up at the checkpoint."""
    cows = plan.room.cows if plan.room else {}
    names = [each.partition_name for each in plan.partitions if each.partition_name not in cows]
    with open_slot(attempt.device, attempt.target, names, writable=True) as targets:
        if not cows:
            yield targets
            return
        from updater.engine.virtual_ab.steps import open_snapshots

        with open_snapshots(attempt, cows, labels_of(attempt, plan)) as snapshots:
            yield targets | snapshots


@contextmanager
def open_slot(
    device: Device, slot: str, names: Sequence[str], *, writable: bool = False
) -> Iterator[dict[str, BlockDevice]]:
    with ExitStack() as stack:
        with failing_as(ErrorCode.kInstallDeviceOpenError):
            opened = {
                name: stack.enter_context(
                    device.open_partition(f"{name}_{slot}", writable=writable)
                )
                for name in names
            }
        yield opened


def _plan_super(attempt: Attempt, manifest: Manifest) -> tuple[Metadata | None, "Room | None"]:
    """A device with no super ignores what the manifest says of groups."""
    static = attempt.device.physical_partitions()
    if SUPER not in static:
        return None, None
    try:
        with attempt.device.open_partition(SUPER) as super_partition:
            running = read_slot(super_partition, attempt.source)
    except MetadataError:
        if any(f"{p.partition_name}_{attempt.target}" not in static for p in manifest.partitions):
            raise
        return None, None
    has_virtual_ab = attempt.device.has_virtual_ab
    check_groups(running, manifest, has_virtual_ab)
    for warning in strictness.partial_without_snapshots(manifest, has_virtual_ab):
        attempt.warn(warning)
    if has_virtual_ab:
        running = without_snapshots(running)  # they are merged first
        if is_given_up(running, attempt.source) and not attempt.in_recovery:
            message = f"slot {attempt.source} holds no system any more; run `recovery reboot`"
            raise PayloadError(ErrorCode.kInstallDeviceOpenError, message)
        if manifest.dynamic_partition_metadata.snapshot_enabled:
            from updater.engine.virtual_ab.room import find_room

            room = find_room(attempt, manifest, running)
            return room.table, room
    return plan_layout(running, attempt.source, manifest, static), None


def _target_sizes(attempt: Attempt, layout: Metadata | None) -> dict[str, int]:
    """Returns the sizes that the target slot's partitions will have, by name with no suffix."""
    logical = {name: each.size for name, each in layout.partitions.items()} if layout else {}
    sizes, suffix = {**logical, **attempt.device.physical_partitions()}, f"_{attempt.target}"
    return {name.removesuffix(suffix): sizes[name] for name in sizes if name.endswith(suffix)}


def _left_out(attempt: Attempt, manifest: Manifest, sizes: Mapping[str, int]) -> list[str]:
    present = attempt.device.partitions()
    updated = {partition.partition_name for partition in manifest.partitions}
    names = sorted(n for n in sizes.keys() - updated if f"{n}_{attempt.source}" in present)
    for name in names:
        _check_fit(attempt, name, present[f"{name}_{attempt.source}"].size, sizes)
    return names


def _check_room(
    attempt: Attempt, partition: PartitionUpdate, sizes: Mapping[str, int], block_size: int
) -> None:
    name = partition.partition_name
    if name not in sizes:
        raise PayloadError(
            ErrorCode.kInstallDeviceOpenError,
            f"the payload updates {name}, and the device has no partition {name}_{attempt.target}; "
            f"that slot has {', '.join(sorted(sizes)) or 'none'}. Check that the update is for "
            "this device, or make one that fits with `recovery init DIR --like PACKAGE`",
        )
    _check_fit(attempt, name, round_up(partition.new_partition_info.size, block_size), sizes)


def _check_fit(attempt: Attempt, name: str, size: int, sizes: Mapping[str, int]) -> None:
    if size > sizes[name]:
        raise PayloadError(
            ErrorCode.kNotEnoughSpace,
            f"the new {name} has {size} bytes ({format_size(size)}) and does not fit in "
            f"{name}_{attempt.target}, which has {sizes[name]} ({format_size(sizes[name])})",
        )
