"""Functions that read properties."""

from collections.abc import Iterable

from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes, to_text
from edify.values import Value
from updater.base.textfile import decode_lines
from updater.errors import describe
from updater.functions.context import Context, DeviceCall

FUNCTIONS: Registry[Context] = Registry()


@FUNCTIONS.function("getprop", "getprop(key)", Arity.of(1))
def getprop(call: DeviceCall) -> Value:
    """Returns a system property, or "" if it is not set."""
    return to_bytes(call.context.device.properties().get(call.text(0), ""))


@FUNCTIONS.function("file_getprop", "file_getprop(path, key)", Arity.of(2))
def file_getprop(call: DeviceCall) -> Value:
    """Returns the first value of `key` in a file of KEY=VALUE lines, or "".

    Aborts if the file cannot be read.
    """
    path, key = call.texts()
    try:
        data = call.context.device.files.read_bytes(path)
    except OSError as error:
        call.abort(
            f"file_getprop: failed to read {path}", describe(error), *_mount_hint(call, path)
        )
    value = _first_value(decode_lines(data), key)
    if value != _first_value(to_text(data).split("\n"), key):
        call.context.warn(
            f"a phone would not find {key} in {path}, which has a BOM, is UTF-16 or ends its lines "
            "with CR alone; save it as plain UTF-8"
        )
    return to_bytes(value)


@FUNCTIONS.function("add_slot_suffix", "add_slot_suffix(text)", Arity.of(1), Releases(11))
def add_slot_suffix(call: DeviceCall) -> Value:
    """Returns `text` with the running slot's suffix, such as "_a", if there are slots."""
    return call.string(0) + to_bytes(call.context.device.slot_suffix)


def _first_value(lines: Iterable[str], key: str) -> str:
    for line in lines:
        name, equals, value = line.strip().partition("=")
        if equals and name.strip() == key and not name.startswith("#"):
            return value.strip()
    return ""


def _mount_hint(call: DeviceCall, path: str) -> list[str]:
    device = call.context.device
    entry = device.fstab.holding(path)
    unmounted = entry and entry.mount_point not in device.mounts()
    return [f"{entry.mount_point} is not mounted"] if entry and unmounted else []
