"""Functions that set owners, modes, capabilities and SELinux labels."""

import re
from collections.abc import Iterator
from dataclasses import replace

from edify.numbers import parse_c_int, parse_int
from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes
from edify.values import FALSE, Value
from updater.behaviours import Behaviour
from updater.device.files import Attributes, FileSystem, FileType
from updater.functions.absent import is_excused, not_excused
from updater.functions.arguments import abort_since_4_1, bad_argument
from updater.functions.causes import Cause
from updater.functions.context import Context, DeviceCall, abort_for

FUNCTIONS: Registry[Context] = Registry()

_BEFORE_METADATA = Releases(last=4.4)
_WITH_METADATA = Releases(4.4, 7.1)
_PAIRS = Arity.at_least(1, step=2).worded(
    "{name}() expects an odd number of arguments, got {count}"
)
_NUMERIC_KEYS = ("uid", "gid", "mode", "dmode", "fmode", "capabilities")
# set_metadata reads with sscanf, which stops at the first character that does not belong.
_LEADING_NUMBER = re.compile(rb"\s*[-+]?(?:0[xX][0-9a-fA-F]+|0[0-7]*|[1-9][0-9]*)")
_NO_CHANGE = 0xFFFFFFFF  # chown's -1


@FUNCTIONS.function(
    "set_perm", "set_perm(uid, gid, mode, path, ...)", Arity.at_least(4), _BEFORE_METADATA
)
def set_perm(call: DeviceCall) -> Value:
    """Sets owner and mode, following symlinks. Returns "". A failure aborts."""
    texts = call.texts()
    uid, gid, mode = _numbers(call, texts, "uid", "gid", "mode")
    files, problems = call.context.device.files, []
    for path in not_excused(call, texts[3:]):
        try:
            files.set_attributes(files.resolve(path), Attributes(_id(uid), _id(gid), mode & 0o7777))
        except OSError as error:
            problems.append(call.context.noticed(error))
    if problems:
        abort_since_4_1(Cause.SET_METADATA, call, "set_perm: some changes failed", problems)
    return FALSE


@FUNCTIONS.function(
    "set_perm_recursive",
    "set_perm_recursive(uid, gid, dir_mode, file_mode, path, ...)",
    Arity.at_least(5),
    _BEFORE_METADATA,
)
def set_perm_recursive(call: DeviceCall) -> Value:
    """Sets owner and mode on whole trees, leaving symlinks alone. Returns "", even on failure."""
    texts = call.texts()
    uid, gid, dir_mode, file_mode = _numbers(call, texts, "uid", "gid", "dirmode", "filemode")
    files = call.context.device.files
    for root in not_excused(call, texts[4:]):
        try:
            for path, kind in _tree(files, root):
                if kind is not FileType.SYMLINK:
                    mode = dir_mode if kind is FileType.DIRECTORY else file_mode
                    files.set_attributes(path, Attributes(_id(uid), _id(gid), mode & 0o7777))
        except OSError as error:
            call.fail(call.context.noticed(error))
    return FALSE


@FUNCTIONS.function("set_metadata", "set_metadata(path, key, value, ...)", _PAIRS, _WITH_METADATA)
def set_metadata(call: DeviceCall) -> Value:
    """Sets "uid", "gid", "mode", "capabilities" and "selabel". Returns "". A failure aborts.

    A symlink takes only the label.
    """
    return _set_metadata(call, recursive=False)


@FUNCTIONS.function(
    "set_metadata_recursive",
    "set_metadata_recursive(path, key, value, ...)",
    _PAIRS,
    _WITH_METADATA,
)
def set_metadata_recursive(call: DeviceCall) -> Value:
    """Does as `set_metadata` on a whole tree, with "dmode" for folders and "fmode" for files."""
    return _set_metadata(call, recursive=True)


def _set_metadata(call: DeviceCall, recursive: bool) -> Value:
    root, *pairs = call.texts()
    files = call.context.device.files
    if is_excused(call, root):
        return FALSE
    try:
        root_type = files.info(root).type
    except OSError as error:
        message = f'{call.name}: Error on lstat of "{root}": {error.strerror}'
        if not call.context.updater.does(Behaviour.METADATA_NEEDS_FILE):
            return call.fail(message)
        abort_for(Cause.SET_METADATA, call, message)
    attributes = _attributes_by_type(call, pairs)
    try:
        for path, kind in _tree(files, root) if recursive else [(root, root_type)]:
            files.set_attributes(path, attributes[kind])
    except OSError as error:
        message = f"{call.name}: some changes failed"
        abort_for(Cause.SET_METADATA, call, message, call.context.noticed(error))
    return FALSE


def _attributes_by_type(call: DeviceCall, pairs: list[str]) -> dict[FileType, Attributes]:
    numbers: dict[str, int] = {}
    label = None
    for key, text in zip(pairs[::2], pairs[1::2], strict=True):
        if key == "selabel" and text:
            label = text
        elif key in _NUMERIC_KEYS and (number := _scan(key, to_bytes(text))) is not None:
            numbers[key] = number & (0o7777 if key.endswith("mode") else 2**64 - 1)
        elif key in (*_NUMERIC_KEYS, "selabel"):
            call.context.status.ui_print(f'ParsePermArgs: invalid {key} "{text}"')
        else:
            call.context.warn(f'{call.name}: unknown key "{key}", ignoring')
    mode = numbers.get("mode")
    common = Attributes(_id(numbers.get("uid")), _id(numbers.get("gid")), mode, label=label)
    capabilities = numbers.get("capabilities")
    return {
        FileType.FILE: replace(common, mode=numbers.get("fmode", mode), capabilities=capabilities),
        FileType.DIRECTORY: replace(common, mode=numbers.get("dmode", mode)),
        FileType.SYMLINK: Attributes(label=label),
        FileType.OTHER: common,
    }


def _scan(key: str, text: bytes) -> int | None:
    if key in ("uid", "gid"):
        return parse_int(text)
    leading = _LEADING_NUMBER.match(text)
    return parse_c_int(leading[0]) if leading else None


def _numbers(call: DeviceCall, texts: list[str], *names: str) -> list[int]:
    numbers = []
    for name, text in zip(names, texts, strict=False):
        number = parse_c_int(to_bytes(text))
        if number is None:
            bad_argument(call, f'{call.name}: "{text}" not a valid {name}')
        numbers.append(number)
    return numbers


def _id(number: int | None) -> int | None:
    return None if number is None or number & _NO_CHANGE == _NO_CHANGE else number & _NO_CHANGE


def _tree(files: FileSystem, root: str) -> Iterator[tuple[str, FileType]]:
    kind = files.info(root).type
    yield root, kind
    if kind is FileType.DIRECTORY:
        yield from ((path, info.type) for path, info in files.walk(root))
