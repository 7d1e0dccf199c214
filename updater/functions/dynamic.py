"""edify's functions for the logical partitions in super.

An op list cannot be applied twice: its `add_group` would fail the second time. A phone notes on
/cache that it has applied one, afterwards, so a power cut just before the note leaves an update
that can never finish. Here the note comes first and holds a digest of the table to be written, so
the table itself tells whether the write happened.
"""

import hashlib

from edify.registry import Arity, Registry, Releases
from edify.text import printable, to_bytes
from edify.values import TRUE, Value
from updater.base.block_device import BlockDevice
from updater.device.base import SUPER, Device
from updater.device.files import parent_of
from updater.errors import DeviceError, PackageError
from updater.functions.arguments import blob_argument
from updater.functions.context import Context, DeviceCall, false_on_error
from updater.images.super import codec
from updater.images.super.metadata import Metadata, MetadataError
from updater.images.super.op_list import apply_op_list, parse_op_list
from updater.images.super.slots import read_slot, write_all_slots, write_slot

FUNCTIONS: Registry[Context] = Registry()

# A line for each op list of the latest script: digests of the script, the list and the new table.
HISTORY_PATH = "/cache/recovery/dynamic_partition_metadata.history"
_HISTORY_VERSION = b"1"
_RELEASES = Releases(10)

_Record = list[bytes]


@FUNCTIONS.function("map_partition", "map_partition(name)", Arity.of(1), _RELEASES)
@false_on_error
def map_partition(call: DeviceCall) -> Value:
    """Returns the path of a logical partition's block device, or "" if there is no such partition.

    On an A/B device the name gets the running slot's suffix.
    """
    device = call.context.device
    name = call.text(0) + device.slot_suffix
    with _open_super(device, writable=False) as super_device:
        known = read_slot(super_device, device.slot).partitions
    if name not in known:
        names = ", ".join(known) or "none"
        raise DeviceError(printable(f"super has no partition {name}; it has {names}"))
    return to_bytes(device.map_partition(name))


@FUNCTIONS.function("unmap_partition", "unmap_partition(name)", Arity.of(1), _RELEASES)
@false_on_error
def unmap_partition(call: DeviceCall) -> Value:
    """Removes a logical partition's block device. One that is not mapped is a success.

    Returns "" while the partition is mounted.
    """
    device = call.context.device
    _unmap(device, call.text(0) + device.slot_suffix)
    return TRUE


@FUNCTIONS.function(
    "update_dynamic_partitions",
    "update_dynamic_partitions(op_list[, super_empty])",
    Arity.of(1, 2),
    Releases(10, forms={2: None}),
)
@false_on_error
def update_dynamic_partitions(call: DeviceCall) -> Value:
    """Changes the layout of super as the blob `op_list` says. On failure, returns "".

    Either all of its operations take effect or none does. A list that an interrupted run has
    already applied is skipped.

    LineageOS passes its super_empty.img as a second blob, to start from if super has no table.
    """
    op_list = blob_argument(call, 0, f"op_list argument to {call.name} must be blob")
    complaint = f"super_empty argument to {call.name} must be blob"
    super_empty = blob_argument(call, 1, complaint) if len(call) > 1 else None
    device = call.context.device
    with _open_super(device, writable=True) as super_device, device.mounted(HISTORY_PATH):
        try:
            current = read_slot(super_device, device.slot)
        except MetadataError:
            if not super_empty:
                raise
            current = _table_of_image(super_empty, device.slot_suffix)
            apply_op_list(current, parse_op_list(op_list), device.slot_suffix)  # or write nothing
            write_all_slots(super_device, current)
        # Also written if unchanged, in case a power cut has left one copy behind.
        write_slot(super_device, device.slot, _prepare(call, op_list, current))
    return TRUE


def _prepare(call: DeviceCall, op_list: bytes, current: Metadata) -> Metadata:
    """Plans the new table, and does all that must come before writing it."""
    device = call.context.device
    step = [_digest(call.script.source), _digest(op_list)]
    history = _applied_so_far(device, step[0], current)
    steps = [record[:2] for record in history]
    if step in (steps if call.context.is_retry else steps[-1:]):
        return current
    planned = apply_op_list(current, parse_op_list(op_list), device.slot_suffix)
    record = [*step, _digest(codec.encode_metadata(planned))]
    for name, partition in current.partitions.items():
        if name not in planned.partitions or planned.partitions[name].extents != partition.extents:
            _unmap(device, name)
    lines = [_HISTORY_VERSION, *map(b" ".join, [*([] if step in steps else history), record])]
    device.files.make_directories(parent_of(HISTORY_PATH), lasting=True)
    device.files.replace(HISTORY_PATH, b"\n".join(lines) + b"\n")
    return planned


def _applied_so_far(device: Device, script: bytes, current: Metadata) -> list[_Record]:
    """Returns this script's records, up to the last whose table is the one in super."""
    version, *lines = (device.files.read_if_present(HISTORY_PATH) or b"").split(b"\n")
    records = [line.split() for line in lines if line.startswith(script)]
    table = _digest(codec.encode_metadata(current))
    while records and records[-1][2:] != [table]:
        records.pop()
    return records if version == _HISTORY_VERSION else []


def _table_of_image(image: bytes, slot_suffix: str) -> Metadata:
    try:
        return codec.decode_image(image, slot_suffix or "_a")
    except MetadataError as error:
        raise PackageError(
            f"Failed to parse dynamic partition metadata from OTA: super_empty has {error}"
        ) from None


def _open_super(device: Device, writable: bool) -> BlockDevice:
    if SUPER not in device.physical_partitions():
        raise DeviceError(
            "the package is for dynamic partitions, and the device has no super partition "
            "(recovery init takes --super SIZE, or --like PACKAGE)"
        )
    return device.open_partition(SUPER, writable=writable)


def _unmap(device: Device, name: str) -> None:
    for mount_point, source in device.mounts().items():
        if name in (source, device.partition_at(source)):
            raise DeviceError(
                printable(f"Cannot unmap {name}: it is mounted at {mount_point}; unmount it first")
            )
    device.unmap_partition(name)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()
