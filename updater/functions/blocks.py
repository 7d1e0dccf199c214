"""edify's functions for block OTAs. The work is in updater.block, imported when it is needed."""

import posixpath
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes
from edify.values import TRUE, Value
from updater.base.block_device import BlockDevice
from updater.base.source import BytesSource
from updater.block.advice import needs_source_build, source_build
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.device.file_image import open_blocks
from updater.errors import DeviceError, PackageError, PatchError
from updater.functions.arguments import blob_data
from updater.functions.context import Context, DeviceCall, false_on_error
from updater.package.metadata import read_metadata
from updater.pipe import Verb

if TYPE_CHECKING:
    from updater.block.commands import TransferList

FUNCTIONS: Registry[Context] = Registry()

_LIST_ARGUMENTS = "(partition, transfer_list, new_data, patch_data)"
_EXT4_MOUNTS = struct.Struct("<1068xI4xH2xH")  # the last mount's time, their count, the magic
_EXT4_MAGIC = 0xEF53


@FUNCTIONS.function(
    "block_image_update", f"block_image_update{_LIST_ARGUMENTS}", Arity.of(4), Releases(5)
)
@false_on_error
def block_image_update(call: DeviceCall) -> Value:
    """Applies the blob `transfer_list`, of version 1 to 4. Returns "t", or "" if that fails.

    `new_data` and `patch_data` name entries: the first is brotli if it ends in `.br`, and the
    second must be stored. From version 3, the source is checked before anything is written, and an
    update that was interrupted carries on. As in all block functions, `partition` may be a file.
    """
    from updater.block.journal import FINISHED
    from updater.block.new_data import open_new_data
    from updater.block.update import update

    context, package = call.context, call.context.package
    with _list_call(call, writable=True) as (partition, plan, new_name, patch_name):
        if not plan.declared_blocks:
            if plan.commands:
                context.warn(
                    f"the transfer list of {partition.name} counts 0 blocks: it is skipped"
                )
            return TRUE
        has_patches = any(command.patch for command in plan.transfers)
        patches = package.window(patch_name) if has_patches else BytesSource(b"")
        with open_new_data(package, new_name, plan.new_data_size) as new_data:
            cache, progress = context.cache_room, context.status.set_progress
            report = update(context.device, partition, plan, new_data, patches, cache, progress)
    if report.start_line == FINISHED:
        context.status.debug(f"{partition.name} had been updated already")
    elif report.start_line:
        context.status.debug(f"resumed {partition.name} at transfer list line {report.start_line}")
    name = posixpath.basename(partition.name)
    context.status.send(Verb.LOG, f"bytes_written_{name}: {report.bytes_written}")
    context.status.send(Verb.LOG, f"bytes_stashed_{name}: {report.bytes_stashed}")
    return TRUE


@FUNCTIONS.function(
    "block_image_verify", f"block_image_verify{_LIST_ARGUMENTS}", Arity.of(4), Releases(6)
)
@false_on_error
def block_image_verify(call: DeviceCall) -> Value:
    """Returns "t" if `block_image_update` would find the blocks it needs, else "". Writes nothing.

    A partition that is partly or fully updated passes. Versions 1 and 2 have no hashes to check.
    """
    from updater.block.update import verify

    with _list_call(call, writable=False) as (partition, plan, _, _):
        if plan.declared_blocks:
            verify(call.context.device, partition, plan)
    return TRUE


@FUNCTIONS.function("range_sha1", "range_sha1(partition, ranges)", Arity.of(2), Releases(5))
def range_sha1(call: DeviceCall) -> Value:
    """Returns the SHA-1 of some 4 KiB blocks, or "" if they cannot be read.

    `ranges` is a count of numbers, then the start and end of each run: "4,0,2,7,8" is 0, 1 and 7.
    """
    location, ranges = call.text(0), Ranges.parse(call.text(1))
    return false_on_error(lambda _: _hash_ranges(call, location, ranges))(call)


def _hash_ranges(call: DeviceCall, location: str, ranges: Ranges) -> Value:
    from updater.block import blocks

    with open_blocks(call.context.device, location) as partition:
        digest = blocks.range_sha1(partition, ranges)

    def words() -> str:
        metadata = read_metadata(call.context.package)
        advice = (
            f"; the package updates {source_build(metadata)}" if "pre-build" in metadata else ""
        )
        return f"in partition {partition.name}, {ranges.describe()} hash to {digest}{advice}"

    call.explain(words, adverse=True)
    return to_bytes(digest)


@FUNCTIONS.function("check_first_block", "check_first_block(partition)", Arity.of(1), Releases(7))
@false_on_error
def check_first_block(call: DeviceCall) -> Value:
    """Prints how often an ext4 partition was mounted writable, which spoils it for incrementals.

    Returns "t", or "" if the partition cannot be read.
    """
    with open_blocks(call.context.device, call.text(0)) as partition:
        when, count, magic = _EXT4_MOUNTS.unpack(partition.read(0, _EXT4_MOUNTS.size))
    if count and magic == _EXT4_MAGIC:
        call.context.status.ui_print(f"Device was remounted R/W {count} times")
        call.context.status.ui_print(f"Last remount happened on {time.asctime(time.gmtime(when))}")
    return TRUE


@FUNCTIONS.function(
    "block_image_recover", "block_image_recover(partition, ranges)", Arity.of(2), Releases(7)
)
@false_on_error
def block_image_recover(call: DeviceCall) -> Value:
    """Repairs damaged blocks in `ranges` from the partition's own error correction (FEC).

    Returns "t", or "" if the partition has none or the damage is beyond it.
    """
    from updater.block.blocks import check_reach
    from updater.patch.fec_repair import repair

    location, ranges = call.text(0), Ranges.parse(call.text(1))
    with open_blocks(call.context.device, location, writable=True) as partition:
        check_reach(partition, ranges, "the range set")
        numbers = (number for run in ranges for number in range(*run))
        try:
            repaired = dict(repair(partition.read, partition.size, numbers))
        except PatchError as error:
            raise DeviceError(f"repaired nothing in {partition.name}: {error}") from None
        for number, block in repaired.items():
            partition.write(number * BLOCK_SIZE, block)
        partition.sync()
    call.context.status.debug(f"repaired {len(repaired)} blocks of {partition.name}")
    return TRUE


@contextmanager
def _list_call(
    call: DeviceCall, writable: bool
) -> Iterator[tuple[BlockDevice, "TransferList", str, str]]:
    """Opens the arguments of an update or a verification, and handles their common failures."""
    from updater.block.survey import SourceMismatch
    from updater.block.transfer_list import parse_transfer_list

    location, text = call.text(0), blob_data(call.value(1))
    new_name, patch_name = call.text(2), call.text(3)
    if text is None:
        raise PackageError(
            f"transfer_list argument to {call.name} must be blob, "
            "as package_extract_file with one argument gives"
        )
    context = call.context
    context.package.entry(patch_name)
    context.package.entry(new_name)
    plan = parse_transfer_list(text)
    if problem := context.updater.list_problem(plan.version, new_name):
        raise PackageError(problem)
    size = plan.target_reach
    with open_blocks(context.device, location, writable=writable, least_size=size) as partition:
        try:
            yield partition, plan, new_name, patch_name
        except SourceMismatch as error:
            advice = needs_source_build(read_metadata(context.package))
            raise DeviceError(f"{error}. {advice}") from None
        except PatchError:
            context.worth_retrying = True  # a phone suspects its memory, and tries again
            raise
