"""edify's functions that patch a whole file or image. The work is in updater.block.whole_patch."""

from collections.abc import Iterator
from contextlib import contextmanager

from edify.registry import Arity, Registry, Releases
from edify.values import TRUE, Value
from updater.behaviours import Behaviour
from updater.block.advice import needs_source_build
from updater.block.patch_names import PartitionName, Version, parse_name, parse_sha1
from updater.errors import DeviceError, PackageError
from updater.functions.arguments import bad_argument, blob_argument, size_argument
from updater.functions.context import Context, DeviceCall, false_on_error
from updater.package.metadata import read_metadata

FUNCTIONS: Registry[Context] = Registry()


@FUNCTIONS.function(
    "apply_patch",
    "apply_patch(source, target, target_sha1, target_size, sha1, patch[, sha1, patch, ...])",
    Arity((5, 6), step=2),
    Releases(last=9, forms={5: Releases(last=2.1), 6: Releases(2.2, 9)}),
)
@false_on_error
def apply_patch(call: DeviceCall) -> Value:
    """Applies the `patch` blob whose `sha1` the source has. Returns "t", or "" if that fails.

    `source` and `target` are files, or partitions such as "EMMC:DEVICE:SIZE:SHA1". A `target` of
    "-" is the source, and one that is patched already is a success. A file gets the source's owner,
    mode, label and capabilities. Android 2.1 and earlier write the pair as one, "SHA1:PATCH_FILE".
    """
    from updater.block.whole_patch import patch_whole

    source_text, target_text, target_sha1 = call.text(0), call.text(1), call.text(2)
    size = size_argument(call, call.text(3))
    patches = {parse_sha1(sha1): patch for sha1, patch in reversed(_patches_by_sha1(call))}
    source = parse_name(source_text)
    target = source if target_text == "-" else parse_name(target_text)
    if isinstance(target, str) and not call.context.updater.does(Behaviour.PATCHES_FILES):
        return call.fail(f"{call.context.updater} patches only EMMC partitions, and not {target}")
    wanted = Version(size, parse_sha1(target_sha1))
    with _advising(call):
        patch_whole(call.context.device, source, target, wanted, patches, call.context.cache_room)
    return TRUE


@FUNCTIONS.function(
    "apply_patch_check", "apply_patch_check(name[, sha1, ...])", Arity.at_least(1), Releases(last=9)
)
@false_on_error
def apply_patch_check(call: DeviceCall) -> Value:
    """Returns "t" if a file or partition has one of the hashes, else "".

    The copy that an interrupted `apply_patch` left on /cache counts too. With no `sha1`, a file
    need only exist, and a partition must have a hash from its name.
    """
    from updater.block.whole_patch import find_contents

    name, *hashes = call.texts()
    with _advising(call):
        find_contents(call.context.device, parse_name(name), list(map(parse_sha1, hashes)))
    return TRUE


@FUNCTIONS.function("apply_patch_space", "apply_patch_space(bytes)", Arity.of(1))
@false_on_error
def apply_patch_space(call: DeviceCall) -> Value:
    """Returns "t" if /cache has that much room, else "".

    What an interrupted update has saved there counts as room. If need be, the files at the top of
    /cache are deleted, but for the package, and then old logs.
    """
    from updater.block.whole_patch import check_cache_space

    check_cache_space(
        call.context.device, size_argument(call, call.text(0)), call.context.cache_room
    )
    return TRUE


@FUNCTIONS.function(
    "patch_partition", "patch_partition(target, source, patch)", Arity.of(3), Releases(10)
)
@false_on_error
def patch_partition(call: DeviceCall) -> Value:
    """Applies the blob `patch`. Returns "t", also if that is done already, or "" if it fails.

    `target` and `source` are written "EMMC:DEVICE:SIZE:SHA1". The source is saved to /cache before
    it is overwritten.
    """
    from updater.block.whole_patch import patch_whole

    target, source = _image(call, 0, "target"), _image(call, 1, "source")
    patches = {source.versions[0].sha1: _patch(call, 2)}
    (wanted,) = target.versions
    with _advising(call):
        patch_whole(call.context.device, source, target, wanted, patches, call.context.cache_room)
    return TRUE


@FUNCTIONS.function(
    "patch_partition_check", "patch_partition_check(target, source)", Arity.of(2), Releases(10)
)
@false_on_error
def patch_partition_check(call: DeviceCall) -> Value:
    """Returns "t" if the target, the source or the copy on /cache has its hash, else ""."""
    from updater.block.whole_patch import UnexpectedContents, find_contents

    target, source = _image(call, 0, "target"), _image(call, 1, "source")
    try:
        find_contents(call.context.device, target, ())
    except UnexpectedContents:
        with _advising(call):
            find_contents(call.context.device, source, ())
    return TRUE


@contextmanager
def _advising(call: DeviceCall) -> Iterator[None]:
    from updater.block.whole_patch import UnexpectedContents

    try:
        yield
    except UnexpectedContents as error:
        advice = needs_source_build(read_metadata(call.context.package))
        raise DeviceError(f"{error}. {advice}") from None


def _image(call: DeviceCall, index: int, role: str) -> PartitionName:
    text = call.text(index)
    try:
        name = parse_name(text)
    except PackageError:
        name = text
    if isinstance(name, str) or len(name.versions) != 1:
        message = f'{call.name}(): Failed to parse {role} "{text}"'
        bad_argument(call, message, "write EMMC:DEVICE:SIZE:SHA1")
    return name


def _patches_by_sha1(call: DeviceCall) -> list[tuple[str, bytes]]:
    if len(call) > 5:
        return [(call.text(index), _patch(call, index + 1)) for index in range(4, len(call), 2)]
    sha1, colon, path = call.text(4).partition(":")
    if not colon:
        message = f"{call.name}(): expected at least 6 args, got 5"
        bad_argument(call, message, "a patch follows the SHA-1")
    return [(sha1, call.context.device.files.read_bytes(path, call.room))]


def _patch(call: DeviceCall, index: int) -> bytes:
    complaint = f"{call.name}(): the patch in argument {index + 1} is not blob"
    return blob_argument(call, index, complaint)
