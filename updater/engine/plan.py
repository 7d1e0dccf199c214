"""The first action: everything that can be known of a payload and a device before a write."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from updater.base.block_device import BlockDevice
from updater.base.sizes import format_size, round_up
from updater.device.base import SUPER, Device
from updater.device.trust import trusted_keys
from updater.engine import downgrade, strictness
from updater.engine.attempt import Attempt, failing_as
from updater.engine.layout import check_half_of_super, plan_layout
from updater.engine.source import check_old_partitions, old_partition
from updater.engine.validation import check_for_device, check_partitions, reads_source
from updater.images.super.metadata import Metadata, MetadataError
from updater.images.super.slots import read_slot, write_slot
from updater.package.payload.container import PayloadMetadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers
from updater.package.payload.manifest import Manifest, PartitionUpdate
from updater.package.payload.signatures import verify_metadata

if TYPE_CHECKING:
    from keys.public_key import TrustedKey


@dataclass(frozen=True)
class InstallPlan:
    metadata: PayloadMetadata
    keys: Sequence["TrustedKey"] | None  # None only for a trial run, which checks no signature
    layout: Metadata | None  # the target slot's table in super
    copied: Sequence[str]  # the partitions that a partial update leaves out
    powerwash: bool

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
        layout = _plan_super(attempt, manifest)
        room = _target_sizes(attempt, layout)
        copied = _left_out(attempt, manifest, room) if manifest.partial_update else []
    for partition in manifest.partitions:
        _check_room(attempt, partition, room, manifest.block_size)
    return InstallPlan(metadata, keys, layout, copied, headers.powerwash or wipe)


def _verify_metadata(attempt: Attempt, metadata: PayloadMetadata) -> Sequence["TrustedKey"]:
    with failing_as(ErrorCode.kDownloadMetadataSignatureVerificationError, "load the trusted keys"):
        keys = trusted_keys(attempt.device)
    attempt.log(f"Metadata signature verified with {verify_metadata(metadata, keys).description}")
    return keys


@contextmanager
def checked_sources(attempt: Attempt, plan: InstallPlan) -> Iterator[Mapping[str, BlockDevice]]:
    """The running slot's partitions, if it is the build that the payload was made from."""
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


def is_laid_out(attempt: Attempt, plan: InstallPlan) -> bool:
    return plan.layout is None or plan.layout == _table(attempt.device, attempt.target)


def lay_out(attempt: Attempt, plan: InstallPlan) -> None:
    if plan.layout:
        with (
            failing_as(ErrorCode.kInstallDeviceOpenError, "write the new slot's table to super"),
            attempt.device.open_partition(SUPER, writable=True) as super_partition,
        ):
            for name in plan.layout.partitions:
                if name.endswith(f"_{attempt.target}"):
                    attempt.device.unmap_partition(name)
            write_slot(super_partition, attempt.target, plan.layout)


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


def _table(device: Device, slot: str) -> Metadata | None:
    if SUPER not in device.physical_partitions():
        return None
    with device.open_partition(SUPER) as super_partition:
        try:
            return read_slot(super_partition, slot)
        except MetadataError:
            return None


def _plan_super(attempt: Attempt, manifest: Manifest) -> Metadata | None:
    """A device with no super ignores what the manifest says of groups."""
    static = attempt.device.physical_partitions()
    if SUPER not in static:
        return None
    try:
        with attempt.device.open_partition(SUPER) as super_partition:
            running = read_slot(super_partition, attempt.source)
    except MetadataError:
        if any(f"{p.partition_name}_{attempt.target}" not in static for p in manifest.partitions):
            raise
        return None
    if attempt.properties.get("ro.virtual_ab.enabled") != "true":
        check_half_of_super(running, manifest)
    for warning in strictness.partial_without_snapshots(manifest, attempt.properties):
        attempt.warn(warning)
    return plan_layout(running, attempt.source, manifest, static)


def _target_sizes(attempt: Attempt, layout: Metadata | None) -> dict[str, int]:
    """Of the target slot's partitions once it is laid out, by their names with no suffix."""
    logical = {name: each.size for name, each in layout.partitions.items()} if layout else {}
    sizes, suffix = {**logical, **attempt.device.physical_partitions()}, f"_{attempt.target}"
    return {name.removesuffix(suffix): sizes[name] for name in sizes if name.endswith(suffix)}


def _left_out(attempt: Attempt, manifest: Manifest, room: Mapping[str, int]) -> list[str]:
    present = attempt.device.partitions()
    updated = {partition.partition_name for partition in manifest.partitions}
    names = sorted(n for n in room.keys() - updated if f"{n}_{attempt.source}" in present)
    for name in names:
        _check_fit(attempt, name, present[f"{name}_{attempt.source}"].size, room)
    return names


def _check_room(
    attempt: Attempt, partition: PartitionUpdate, room: Mapping[str, int], block_size: int
) -> None:
    name = partition.partition_name
    if name not in room:
        raise PayloadError(
            ErrorCode.kInstallDeviceOpenError,
            f"the payload updates {name}, and the device has no partition {name}_{attempt.target}; "
            f"that slot has {', '.join(sorted(room)) or 'none'}. Check that the update is for "
            "this device, or make one that fits with `recovery init DIR --like PACKAGE`",
        )
    _check_fit(attempt, name, round_up(partition.new_partition_info.size, block_size), room)


def _check_fit(attempt: Attempt, name: str, size: int, room: Mapping[str, int]) -> None:
    if size > room[name]:
        raise PayloadError(
            ErrorCode.kNotEnoughSpace,
            f"the new {name} has {size} bytes ({format_size(size)}) and does not fit in "
            f"{name}_{attempt.target}, which has {room[name]} ({format_size(room[name])})",
        )
