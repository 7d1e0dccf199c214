"""Functions that read properties."""

from collections.abc import Iterable
from contextlib import suppress

from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes, to_text
from edify.values import Value
from updater.base.sizes import KIB
from updater.base.textfile import decode_lines
from updater.behaviours import Behaviour
from updater.device.base import Device
from updater.errors import describe
from updater.functions.arguments import unmounted_volume
from updater.functions.causes import Cause
from updater.functions.context import Context, DeviceCall, abort_for

FUNCTIONS: Registry[Context] = Registry()

_BUILD_DATE = "ro.build.date.utc"
_LARGEST_OLD_FILE = 64 * KIB


@FUNCTIONS.function("getprop", "getprop(key)", Arity.of(1))
def getprop(call: DeviceCall) -> Value:
    """Returns a property of the running recovery, not of the installed system, or ""."""
    key = call.text(0)
    if key == _BUILD_DATE:
        call.explain(lambda: _whose_date(call.context.device), adverse=True)
    return to_bytes(call.context.device.properties().get(key, ""))


def _whose_date(device: Device) -> str:
    words = "getprop() gave the build date of the recovery, which is not the installed system's"
    for path in "/system/build.prop", "/system/system/build.prop", "/system_root/system/build.prop":
        with suppress(OSError):  # if it is mounted; a failed install mounts nothing to explain
            if date := first_value(decode_lines(device.files.read_bytes(path)), _BUILD_DATE):
                return f"{words}: {path} says {date}"
    return f"{words}; file_getprop() on its build.prop gives that"


@FUNCTIONS.function("file_getprop", "file_getprop(path, key)", Arity.of(2))
def file_getprop(call: DeviceCall) -> Value:
    """Returns the first value of `key` in a file of KEY=VALUE lines, or "".

    Aborts if the file cannot be read.
    """
    path, key = call.texts()
    try:
        data = call.context.device.files.read_bytes(path)
    except OSError as error:
        is_old = call.context.updater.does(Behaviour.SMALL_PROP_FILES)  # which calls stat first
        cause, volume = Cause.FILE_GETPROP if is_old else Cause.READ, unmounted_volume(call, path)
        hints = [f"{volume} is not mounted"] if volume else []
        abort_for(cause, call, f"file_getprop: failed to read {path}", describe(error), *hints)
    _refuse_as_old_updaters(call, path, data, key)
    value = first_value(decode_lines(data), key)
    if value != first_value(to_text(data).split("\n"), key):
        call.context.warn(
            f"a phone would not find {key} in {path}, which has a BOM, is UTF-16 or ends its lines "
            "with CR alone; save it as plain UTF-8"
        )
    return to_bytes(value)


@FUNCTIONS.function("add_slot_suffix", "add_slot_suffix(text)", Arity.of(1), Releases(11))
def add_slot_suffix(call: DeviceCall) -> Value:
    """Returns `text` with the running slot's suffix, such as "_a", if there are slots."""
    return call.string(0) + to_bytes(call.context.device.slot_suffix)


def _refuse_as_old_updaters(call: DeviceCall, path: str, data: bytes, key: str) -> None:
    updater = call.context.updater
    if updater.does(Behaviour.SMALL_PROP_FILES) and len(data) > _LARGEST_OLD_FILE:
        message = f"{path} too large for file_getprop (max {_LARGEST_OLD_FILE})"
        abort_for(Cause.FILE_GETPROP, call, message)
    if updater.does(Behaviour.EMPTY_PROPS_CRASH) and not data.strip(b"\n"):
        call.context.warn(f"{path} is empty, so on a phone file_getprop() crashes {updater}")
    for line in to_text(data).split("\n") if updater.does(Behaviour.STRICT_PROP_FILES) else ():
        name, equals, _ = line.strip().partition("=")
        if equals and name.strip() == key:
            return
        if name and not equals and not name.startswith("#"):
            message = f'file_getprop: malformed line "{name[:200]}": {path} not a prop file?'
            call.abort(message, f"{updater} stops at a line with no `=`")


def first_value(lines: Iterable[str], key: str) -> str:
    for line in lines:
        name, equals, value = line.strip().partition("=")
        if equals and name.strip() == key and not name.startswith("#"):
            return value.strip()
    return ""
