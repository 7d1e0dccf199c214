"""Checks of arguments that several families share."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

from edify.numbers import parse_int
from edify.syntax import Script
from edify.text import to_bytes
from edify.values import Blob, Value
from updater.behaviours import Behaviour
from updater.errors import PackageError
from updater.functions.causes import Cause
from updater.functions.context import DeviceCall, abort_for

_FORMS_UNTIL_4_0 = {"mount": (3,), "format": (2, 3, 4)}
_PROBLEMS_SHOWN = 10


class FileContents(bytes):
    """read_file gives a blob until Android 9 and a string since, so this is both."""


class UnreadFile(bytes):
    """read_file gives this "" when it fails, and sha1_check does not take it for an empty file."""


@dataclass(frozen=True, slots=True)
class MissingEntry(Blob):
    """An old package_extract_file gives this for no entry. Whichever function takes it fails."""

    problem: str


def bad_argument(call: DeviceCall, message: str, *hints: str) -> NoReturn:
    abort_for(Cause.ARGUMENTS, call, message, *hints)


def blob_data(value: Value) -> bytes | None:
    if isinstance(value, MissingEntry):
        raise PackageError(value.problem)
    if isinstance(value, Blob):
        return value.data
    return value if isinstance(value, FileContents) else None


def blob_argument(call: DeviceCall, index: int, complaint: str) -> bytes:
    data = blob_data(call.value(index))
    if data is None:
        bad_argument(call, complaint, "package_extract_file with one argument gives a blob")
    return data


def size_argument(call: DeviceCall, text: str) -> int:
    count = parse_int(to_bytes(text))
    if count is None or count < 0:
        bad_argument(call, f'{call.name}(): can\'t parse "{text}" as byte count')
    return count


def filled(call: DeviceCall, *names: str) -> list[str]:
    """Returns the arguments as text, and aborts if one of the first, with these names, is empty."""
    texts = call.texts()
    for name, text in zip(names, texts, strict=False):
        if not text:
            bad_argument(call, f"{name} argument to {call.name}() can't be empty")
    return texts


def abort_since_4_1(cause: Cause, call: DeviceCall, message: str, problems: list[str]) -> None:
    """Until Android 4.0 the script went on. If nothing else tells, its mount or format does."""
    updater = call.context.updater
    is_old_script = updater.release is None and _has_old_forms(call.script)
    if updater.does(Behaviour.FILE_CHANGES_ABORT) and not is_old_script:
        abort_for(cause, call, message, *problems[:_PROBLEMS_SHOWN])
    call.fail("; ".join(problems[:_PROBLEMS_SHOWN]))


@lru_cache(maxsize=1)
def _has_old_forms(script: Script) -> bool:
    return any(len(call.arguments) in _FORMS_UNTIL_4_0.get(call.name, ()) for call in script.calls)


def unmounted_volume(call: DeviceCall, path: str) -> str | None:
    """Returns the mount point that the fstab has for a path, if nothing is mounted there."""
    device = call.context.device
    entry = device.fstab.holding(path)
    return entry.mount_point if entry and entry.mount_point not in device.mounts() else None


def warn_if_unmounted(call: DeviceCall, path: str) -> None:
    if volume := unmounted_volume(call, call.context.device.files.resolve(path)):
        call.context.warn(
            f"{volume} was not mounted when the script wrote there, so those files went "
            "to recovery's ramdisk and are gone after the reboot; mount it first"
        )
