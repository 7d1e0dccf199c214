"""Checks of arguments that several families share."""

from edify.values import Blob, Value
from updater.functions.context import DeviceCall
from updater.sizes import GIB

MAX_BLOB_SIZE = GIB


class FileContents(bytes):
    """What read_file gives: a blob until Android 9 and a string since, so here it is both."""


def blob_data(value: Value) -> bytes | None:
    if isinstance(value, Blob):
        return value.data
    return value if isinstance(value, FileContents) else None


def filled(call: DeviceCall, *names: str) -> list[str]:
    """Every argument as text. Aborts if one of the first, which have these names, is empty."""
    texts = call.texts()
    for name, text in zip(names, texts, strict=False):
        if not text:
            call.abort(f"{name} argument to {call.name}() can't be empty")
    return texts


def warn_if_unmounted(call: DeviceCall, path: str) -> None:
    device = call.context.device
    entry = device.fstab.holding(device.files.resolve(path))
    if entry and entry.mount_point not in device.mounts():
        call.context.warn(
            f"{entry.mount_point} was not mounted when the script wrote there, so those files went "
            "to recovery's ramdisk and are gone after the reboot; mount it first"
        )
