"""Functions that read, write, move and delete the device's files."""

import hashlib
from collections.abc import Callable

from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes, to_text
from edify.values import FALSE, TRUE, Blob, Value
from updater.behaviours import Behaviour
from updater.device.files import parent_of
from updater.functions.absent import is_excused, not_excused
from updater.functions.arguments import (
    FileContents,
    MissingEntry,
    UnreadFile,
    abort_since_4_1,
    bad_argument,
    filled,
    warn_if_unmounted,
)
from updater.functions.causes import Cause
from updater.functions.context import Context, DeviceCall, abort_for, false_on_error
from updater.functions.extract import write_to

FUNCTIONS: Registry[Context] = Registry()

_FILE_BASED = Releases(last=7.1)
_MODE_OF_PARENTS = 0o700


@FUNCTIONS.function("delete", "delete(path, ...)", Arity.at_least(0), _FILE_BASED)
def delete(call: DeviceCall) -> Value:
    """Deletes files and symlinks, passing over any that it cannot. Returns how many it deleted."""
    return _delete(call, call.context.device.files.remove)


@FUNCTIONS.function(
    "delete_recursive", "delete_recursive(path, ...)", Arity.at_least(0), _FILE_BASED
)
def delete_recursive(call: DeviceCall) -> Value:
    """Deletes folders with all that is in them. Returns how many of the paths it deleted."""
    return _delete(call, call.context.device.files.remove_tree)


def _delete(call: DeviceCall, remove: Callable[[str], None]) -> Value:
    deleted = 0
    for path in call.texts():
        try:
            remove(path)
            deleted += 1
        except OSError as error:
            call.context.status.debug(f"{call.name}: {call.context.noticed(error)}")
    return b"%d" % deleted


@FUNCTIONS.function("rename", "rename(source, dest)", Arity.of(2), Releases(4.4, 7.1))
def rename(call: DeviceCall) -> Value:
    """Moves a file, making the parents of `dest`, and returns `dest`. A failure aborts.

    A file that has already been moved is no failure.
    """
    source, target = filled(call, "src_name", "dst_name")
    files = call.context.device.files
    is_helpful = call.context.updater.does(Behaviour.RENAME_MAKES_PARENTS)
    try:
        if is_helpful:
            files.make_directories(parent_of(target), _MODE_OF_PARENTS, lasting=True)
        if not is_helpful or files.exists(source) or not files.exists(target):
            files.rename(source, target)
            files.sync_directory(parent_of(target))
    except OSError as error:
        message = f"Rename of {source} to {target} failed, error {call.context.noticed(error)}"
        abort_for(Cause.FILE_RENAME, call, message)
    return to_bytes(target)


@FUNCTIONS.function("symlink", "symlink(target, link, ...)", Arity.at_least(1), _FILE_BASED)
def symlink(call: DeviceCall) -> Value:
    """Makes each `link` point at `target`, replacing files and making parents. Returns "t"."""
    target, *links = filled(call, "target")
    files, updater, problems = call.context.device.files, call.context.updater, []
    for link in links:
        try:
            warn_if_unmounted(call, parent_of(link))
            if files.exists(link):
                files.remove(link)
            if updater.does(Behaviour.SYMLINK_MAKES_PARENTS):
                files.make_directories(parent_of(link), _MODE_OF_PARENTS)
            files.symlink(target, link)
        except OSError as error:
            problems.append(call.context.noticed(error))
    if problems:
        message = f"symlink: Failed to create {len(problems)} symlink(s)"
        abort_since_4_1(Cause.SYMLINK, call, message, problems)
    return FALSE if updater.does(Behaviour.SYMLINK_GIVES_FALSE) else TRUE


@FUNCTIONS.function("read_file", "read_file(path)", Arity.of(1), Releases(2.2))
def read_file(call: DeviceCall) -> Value:
    """Returns what a file or partition holds, or "" if it cannot be read.

    Android 9 and earlier return a blob, and later releases a string. Ours serves as both.
    """
    contents = _read_file(call)
    return contents if isinstance(contents, FileContents) else UnreadFile()


@false_on_error
def _read_file(call: DeviceCall) -> Value:
    path, device = call.text(0), call.context.device
    if not device.partition_at(path):
        is_strict = call.context.updater.does(Behaviour.READ_FILE_ABORTS)
        if is_strict and not device.files.exists(path) and not is_excused(call, path):
            call.abort(f'read_file() loading "{path}" failed: No such file or directory')
        return FileContents(device.files.read_bytes(path, call.room))
    with device.open_partition(path) as partition:
        if partition.size > call.room:
            return call.fail(f"{path} is larger than the limit of {call.room} bytes")
        return FileContents(partition.read(0, partition.size))


@FUNCTIONS.function("write_value", "write_value(value, path)", Arity.of(2), Releases(7.1))
@false_on_error
def write_value(call: DeviceCall) -> Value:
    """Writes a string to a file. Returns "t", or "" if that fails."""
    value, path = call.string(0), call.text(1)
    if not path:
        bad_argument(call, "write_value(): Filename cannot be empty")
    write_to(call, path, len(value), [value], "the value")
    return TRUE


@FUNCTIONS.function(
    "sha1_check", "sha1_check(data[, sha1, ...])", Arity.at_least(1), Releases(2.2, 9)
)
def sha1_check(call: DeviceCall) -> Value:
    """Returns the SHA-1 of a blob or string; given candidates, the one that matches, or "".

    A file that `read_file` could not read gives "".
    """
    value = call.value(0)
    if isinstance(value, MissingEntry):
        return call.fail(value.problem)
    if isinstance(value, UnreadFile):
        return FALSE
    digest = hashlib.sha1(value.data if isinstance(value, Blob) else value).hexdigest().encode()
    if len(call) == 1:
        return digest
    values = [call.value(index) for index in range(1, len(call))]
    candidates = [value for value in values if isinstance(value, bytes)]
    for candidate in candidates:
        if candidate.lower() == digest:
            return candidate
    expected = " or ".join(map(to_text, candidates))
    return call.fail(f"the SHA-1 is {digest.decode()}, expected {expected}")


@FUNCTIONS.function(
    "retouch_binaries", "retouch_binaries(path, sha1, ...)", Arity.at_least(0), Releases(4, 4)
)
@FUNCTIONS.function(
    "undo_retouch_binaries",
    "undo_retouch_binaries(path, sha1, ...)",
    Arity.at_least(0),
    Releases(4, 4),
)
def retouch_binaries(call: DeviceCall) -> Value:
    """Returns "t", or aborts if a file is missing.

    Android 4.0 moved prelinked libraries by a random offset, and moved them back before patching.
    Here the offset is always 0, so the files stay as they are.
    """
    verb = "unretouch" if call.name.startswith("undo") else "retouch"
    for path in not_excused(call, call.texts()[::2]):
        if not call.context.device.files.exists(path):
            call.abort(f"Failed to {verb} '{path}'.", "there is no such file")
    return TRUE
