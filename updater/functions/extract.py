"""Functions that copy out of the package, and write images."""

import os
import posixpath
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes, to_text
from edify.values import MAX_HELD_SIZE, TRUE, Blob, Value
from updater.base.host_io import read_chunks
from updater.base.sizes import KIB, MIB, format_size
from updater.behaviours import Behaviour
from updater.device.files import parent_of
from updater.errors import PackageError
from updater.functions.arguments import (
    MissingEntry,
    bad_argument,
    blob_data,
    filled,
    warn_if_unmounted,
)
from updater.functions.causes import Cause
from updater.functions.context import Context, DeviceCall, abort_for, false_on_error
from updater.package.archive import Archive

FUNCTIONS: Registry[Context] = Registry()

_WORTH_A_THREAD = 16 * KIB  # below this, passing the GIL back and forth takes longer than inflating
_LARGEST_HELD = 8 * MIB


@FUNCTIONS.function(
    "package_extract_dir",
    "package_extract_dir(package_dir, dest_dir)",
    Arity.of(2),
    Releases(last=8),
)
@false_on_error
def package_extract_dir(call: DeviceCall) -> Value:
    """Copies every file below `package_dir` to `dest_dir`. Returns "t", or "" if that fails.

    As on a phone, new files get mode 0644 and new folders 0755, empty folders are left out, and a
    symlink in the zip becomes a file that holds its target.
    """
    source, target = call.texts()
    package, files = call.context.package, call.context.device.files
    if source.startswith("/"):
        return call.fail(f'package_dir must be a relative path, not "{source}"')
    if not target.startswith("/"):
        return call.fail(f'dest_dir must be an absolute path, not "{target}"')
    prefix = source if source.endswith("/") or not source else f"{source}/"
    names = [name for name in package.entries if name.startswith(prefix)]
    if not names:
        call.context.warn(f"line {call.line}: the package has nothing below {prefix} to extract")
    folders: set[str] = set()
    with _contents(package, [name for name in names if not name.endswith("/")]) as contents:
        for name, chunks in contents:
            path = f"{target.rstrip('/')}/{name.removeprefix(prefix)}"
            if (folder := parent_of(path)) not in folders:
                warn_if_unmounted(call, folder)
                files.make_directories(folder)
                folders.add(folder)
            files.write(path, chunks)
    if folders:
        call.context.device.sync()
    return TRUE


@contextmanager
def _contents(
    package: Archive, names: list[str]
) -> Iterator[Iterator[tuple[str, Iterable[bytes]]]]:
    """Yields each name with its chunks. Other threads inflate the entries of middling size."""
    from updater.base.threads import work_ahead

    def size_of(name: str) -> int:
        return min(package.entry(name).size, _LARGEST_HELD)

    def inflate(name: str) -> Iterable[bytes]:
        if _WORTH_A_THREAD <= package.entry(name).size <= _LARGEST_HELD:
            with suppress(PackageError, OSError):  # to be met again in its turn
                return list(package.chunks(name))
        return package.chunks(name)

    with work_ahead(inflate, names, size_of) as inflated:
        yield zip(names, inflated, strict=True)


@FUNCTIONS.function(
    "package_extract_file",
    "package_extract_file(entry[, dest])",
    Arity.of(1, 2),
    Releases(forms={1: Releases(2.2)}),
)
def package_extract_file(call: DeviceCall) -> Value:
    """Copies an entry to a file or a partition, and returns "t", or "" if that fails.

    The folder must exist. With no `dest`, returns the entry as a blob, and
    aborts if it is missing.
    """
    if len(call) == 2:
        return _extract_to(call)
    name = call.text(0)
    try:
        size = call.context.package.entry(name).size
    except PackageError as error:
        if not call.context.updater.does(Behaviour.MISSING_BLOB_ABORTS):
            return MissingEntry(b"", str(error))
        message = f"package_extract_file(): no {name} in package"
        abort_for(Cause.PACKAGE_EXTRACT_FILE, call, message, str(error))
    if size > call.room:
        abort_for(
            Cause.PACKAGE_EXTRACT_FILE,
            call,
            f"package_extract_file(): {name} is too large for a blob: {size} bytes",
            f"the limit is {format_size(MAX_HELD_SIZE)} for all the values held at once, and "
            f"{format_size(call.room)} of that is left. Give a second argument, to stream it there",
        )
    return Blob(call.context.package.read(name, size))


@false_on_error
def _extract_to(call: DeviceCall) -> Value:
    name, target = call.texts()
    package = call.context.package
    is_private = call.context.updater.does(Behaviour.EXTRACTS_PRIVATELY)
    size, mode = package.entry(name).size, 0o600 if is_private else 0o644
    write_to(call, target, size, package.chunks(name), name, mode)
    return TRUE


@FUNCTIONS.function(
    "write_raw_image", "write_raw_image(file_or_blob, partition)", Arity.of(2), Releases(last=7.1)
)
@false_on_error
def write_raw_image(call: DeviceCall) -> Value:
    """Writes an image to a partition, by name or path. Returns `partition`, or "" if that fails."""
    takes_blobs = call.context.updater.does(Behaviour.FLASHES_BLOBS)
    image, location = call.value(0) if takes_blobs else call.string(0), call.text(1)
    if not location:
        bad_argument(call, "partition argument to write_raw_image can't be empty")
    if (data := blob_data(image)) is not None:
        _flash(call, location, len(data), [data], "the image")
    elif isinstance(image, bytes) and image:
        _flash_file(call, to_text(image), location)
    else:
        bad_argument(call, "file argument to write_raw_image can't be empty")
    return to_bytes(location)


@FUNCTIONS.function(
    "write_firmware_image", "write_firmware_image(file, partition)", Arity.of(2), Releases(last=2.1)
)
@false_on_error
def write_firmware_image(call: DeviceCall) -> Value:
    """Writes a file, or the entry "PACKAGE:name", to a partition such as "radio".

    Returns `partition`, or "" if that fails. A phone left the writing to its bootloader.
    """
    source, location = filled(call, "file", "partition")
    if source.startswith("PACKAGE:"):
        name, package = source.removeprefix("PACKAGE:"), call.context.package
        _flash(call, location, package.entry(name).size, package.chunks(name), name)
    else:
        _flash_file(call, source, location)
    return to_bytes(location)


def write_to(
    call: DeviceCall, path: str, size: int, chunks: Iterable[bytes], what: str, mode: int = 0o644
) -> None:
    """Writes a file or a partition, whichever the path leads to, and syncs it."""
    device = call.context.device
    if posixpath.normpath(path) == os.devnull:
        return
    # A phone would make a file under /dev, and seem to have flashed something.
    if device.partition_at(path) or posixpath.normpath(path).startswith("/dev/block/"):
        _flash(call, path, size, chunks, what)
        return
    warn_if_unmounted(call, path)
    with device.files.create(path, mode) as writer:
        for chunk in chunks:
            writer.write(chunk)
        writer.sync()


def _flash_file(call: DeviceCall, path: str, location: str) -> None:
    with call.context.device.files.open(path) as image:
        _flash(call, location, os.fstat(image.fileno()).st_size, read_chunks(image), path)


def _flash(call: DeviceCall, location: str, size: int, chunks: Iterable[bytes], what: str) -> None:
    with call.context.device.open_partition(location, writable=True) as partition:
        partition.check_room(size, what)
        partition.write_chunks(chunks)
        partition.sync()
