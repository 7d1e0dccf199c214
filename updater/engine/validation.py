"""Refuses a manifest that cannot be applied, before anything is written. No I/O happens here."""

import re
from collections import Counter
from collections.abc import Sequence

from updater.base.sizes import GIB, KIB, format_size, round_up
from updater.engine.operations import (
    ERASURES,
    LZ4DIFFS,
    PATCHES,
    SOURCE_READERS,
    SUPPORTED,
    Extents,
    InstallStep,
    operations_of,
)
from updater.engine.verity import Verity
from updater.package.payload.container import MAX_SIGNATURES_SIZE, PayloadMetadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import (
    DELTA_MINOR_VERSIONS,
    FULL_MINOR_VERSION,
    Manifest,
    OperationType,
    PartitionUpdate,
    is_incremental,
)

MAX_PARTITIONS = 256
MAX_PARTITION_SIZE = 64 * GIB
MAX_BLOCK_SIZE = 64 * KIB
MAX_PATCH_SIZE = 2 * GIB  # of a patch, and of its source and its target

_MIN_BLOCK_SIZE = 512
_PARTITION_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}")
_SHA256_SIZE = 32


def check_partitions(metadata: PayloadMetadata, partitions: Sequence[PartitionUpdate]) -> None:
    """Checks what both the engine and the extractor need of the partitions they are to write."""
    manifest = metadata.manifest
    _check_outline(manifest)
    kinds: set[int] = set()
    for partition in partitions:
        _check_partition_info(partition)
        Verity.of(partition, manifest.block_size)
        new_size = round_up(partition.new_partition_info.size, manifest.block_size)
        old_size = source_size(partition, manifest.block_size)
        for operation in operations_of(partition, manifest.block_size):
            _check_operation(operation, old_size, new_size, metadata.data_size)
            kinds.add(operation.type)
    if kinds & LZ4DIFFS:
        from updater.patch.lz4diff import require_lz4

        require_lz4()


def check_for_device(metadata: PayloadMetadata) -> None:
    """Checks what a phone asks besides: a known version, and signed data in the order of use."""
    manifest = metadata.manifest
    is_delta = is_incremental(manifest) or manifest.partial_update
    if manifest.minor_version not in (DELTA_MINOR_VERSIONS if is_delta else [FULL_MINOR_VERSION]):
        known = f"{DELTA_MINOR_VERSIONS[0]} to {DELTA_MINOR_VERSIONS[-1]}"
        raise PayloadError(
            ErrorCode.kUnsupportedMinorPayloadVersion,
            f"the payload has minor version {manifest.minor_version}, and "
            + (
                f"an incremental or partial one needs {known}" if is_delta else "a full one needs 0"
            ),
        )
    position = 0
    for partition in manifest.partitions:
        for number, entry in enumerate(partition.operations):
            if entry.data_length and (entry.data_offset != position or not entry.data_sha256_hash):
                raise _misplaced(next(operations_of(partition, 1, number)), position)
            position += entry.data_length
    if not manifest.signatures_size:
        raise PayloadError(
            ErrorCode.kSignedDeltaPayloadExpectedError, "the payload has no payload signature"
        )
    if manifest.signatures_offset != position:
        raise PayloadError(
            ErrorCode.kDownloadPayloadVerificationError,
            f"the payload signature is at data offset {manifest.signatures_offset}, "
            f"and the data ends at {position}",
        )


def source_size(partition: PartitionUpdate, block_size: int) -> int | None:
    """Returns how much of the old partition the operations may read, if there is one."""
    if not partition.HasField("old_partition_info"):
        return None
    return round_up(partition.old_partition_info.size, block_size)


def reads_source(partition: PartitionUpdate) -> bool:
    return any(entry.type in SOURCE_READERS for entry in partition.operations)


def _check_outline(manifest: Manifest) -> None:
    size, names = manifest.block_size, [part.partition_name for part in manifest.partitions]
    if not _MIN_BLOCK_SIZE <= size <= MAX_BLOCK_SIZE or size.bit_count() != 1:
        raise _malformed(f"it has blocks of {size} bytes")
    if not 0 < len(names) <= MAX_PARTITIONS:
        raise _malformed(f"it has {len(names)} partitions, and needs 1 to {MAX_PARTITIONS}")
    if manifest.signatures_size > MAX_SIGNATURES_SIZE:
        raise _malformed(f"it claims a payload signature of {manifest.signatures_size} bytes")
    for name, count in Counter(names).items():
        if not _PARTITION_NAME.fullmatch(name):
            raise _malformed(f"{name[:100]!r} cannot name a partition")
        if count > 1:
            raise _malformed(f"it lists {name} {count} times")


def _check_partition_info(partition: PartitionUpdate) -> None:
    name, new = partition.partition_name, partition.new_partition_info
    if len(new.hash) != _SHA256_SIZE:
        raise PayloadError(
            ErrorCode.kDownloadNewPartitionInfoError,
            f"the payload's manifest has no SHA-256 for the new {name}, so it cannot be verified",
        )
    if (size := max(new.size, partition.old_partition_info.size)) > MAX_PARTITION_SIZE:
        limit = format_size(MAX_PARTITION_SIZE)
        raise _malformed(f"it gives {name} {size} bytes, and the limit is {limit}")


def _check_operation(
    operation: InstallStep, old_size: int | None, new_size: int, data_size: int
) -> None:
    kind = operation.type
    if kind not in SUPPORTED:
        in_place = kind in (OperationType.MOVE, OperationType.BSDIFF)
        raise operation.failure(
            "this operation is not supported: "
            + ("only Chrome OS used it, to update in place" if in_place else "it is too new")
        )
    _check_extents(operation, "writes", operation.target, new_size)
    if operation.target_size > new_size:
        raise operation.failure(f"it writes {operation.target_size} bytes into {new_size}")
    if operation.data_length and operation.data_offset + operation.data_length > data_size:
        raise operation.failure(f"its data lies past the payload's {data_size} bytes of data")
    if operation.data_length and (kind in ERASURES or kind == OperationType.SOURCE_COPY):
        raise operation.failure("it has data, and takes none")
    if kind in SOURCE_READERS:
        _check_source(operation, old_size)


def _check_source(operation: InstallStep, old_size: int | None) -> None:
    if old_size is None:
        raise operation.failure("it reads an old partition, and the manifest describes none")
    _check_extents(operation, "reads", operation.source, old_size)
    read, made = operation.source_size, operation.target_size
    if operation.type not in PATCHES and read != made:
        raise operation.failure(f"it copies {read} bytes into {made}")
    if operation.type in PATCHES and max(read, made, operation.data_length) > MAX_PATCH_SIZE:
        raise operation.failure(
            f"it is past the limit of {format_size(MAX_PATCH_SIZE)} for a patch"
        )


def _check_extents(operation: InstallStep, verb: str, extents: Extents, size: int) -> None:
    outside = [extent for extent in extents if sum(extent) > size]
    if outside:
        raise operation.failure(
            f"it {verb} blocks {operation.blocks(outside)}, and the partition has "
            f"{size // operation.block_size}"
        )


def _misplaced(operation: InstallStep, position: int) -> PayloadError:
    if operation.data_offset != position:
        return operation.failure(
            f"its data is at offset {operation.data_offset}, and the stream is at {position}. "
            "A payload's data must be in the order of its operations, with no gaps"
        )
    return operation.failure(
        "Missing mandatory operation hash", ErrorCode.kDownloadOperationHashMissingError
    )


def _malformed(problem: str) -> PayloadError:
    message = f"the payload's manifest is malformed: {problem}"
    return PayloadError(ErrorCode.kDownloadManifestParseError, message)
