"""Builds the small pieces of edify that every kind of script needs."""

from edify.build import Expression, and_, call, concat, or_
from edify.syntax import Node
from otatools.build.job import Job
from updater.device.fstab import FstabEntry

_SDK_TWO_TYPES, _SDK_FORMAT_SIZE, _SDK_FORMAT_MOUNT_POINT, _SDK_SLOT_SUFFIX = 9, 11, 16, 30
_MTD_TYPES = ("yaffs2", "mtd")


def device_of(job: Job, entry: FstabEntry) -> Expression:
    """With slotselect, the path gets the running slot's suffix on the device."""
    if not entry.has_slots:
        return entry.device
    if job.sdk >= _SDK_SLOT_SUFFIX:
        return call("add_slot_suffix", entry.device)
    return concat(entry.device, getprop("ro.boot.slot_suffix"))


def flash(job: Job, name: str, entry: FstabEntry) -> Node:
    """Writes an entry of the package to a partition."""
    device = device_of(job, entry)
    if partition_type(entry) != "MTD":
        return call("package_extract_file", name, device)
    copy = f"/tmp/{name}"  # write_raw_image takes no blob until Android 4
    return and_(call("package_extract_file", name, copy), call("write_raw_image", copy, device))


def getprop(key: str) -> Node:
    return call("getprop", key)


def require(condition: Expression, *message: Expression) -> Node:
    return or_(condition, call("abort", concat(*message)))


def partition_type(entry: FstabEntry) -> str:
    return "MTD" if entry.fs_type in _MTD_TYPES else "EMMC"


def mount_volume(job: Job, entry: FstabEntry, at: str) -> Node:
    return require(call("mount", *_volume(job, entry), at), f"Failed to mount {at}.")


def format_volume(job: Job, entry: FstabEntry) -> Node:
    arguments = _volume(job, entry)
    arguments += [str(entry.length)] * (job.sdk >= _SDK_FORMAT_SIZE)
    arguments += [entry.mount_point] * (job.sdk >= _SDK_FORMAT_MOUNT_POINT)
    return require(call("format", *arguments), f"Failed to format {entry.mount_point}.")


def _volume(job: Job, entry: FstabEntry) -> list[Expression]:
    """Android 2.2 has one type, which is MTD or else the file system's."""
    kind, device = partition_type(entry), device_of(job, entry)
    if job.sdk >= _SDK_TWO_TYPES:
        return [entry.fs_type, kind, device]
    return [kind if kind == "MTD" else entry.fs_type, device]
