"""The manifest: which partitions a payload writes, and the operations that make each."""

from enum import IntEnum

from updater.package.payload.update_metadata_pb2 import (
    CowMergeOperation,
    Extent,
    InstallOperation,
    Manifest,
    PartitionUpdate,
    Signatures,
)

__all__ = [
    "CowMergeOperation",
    "Extent",
    "InstallOperation",
    "Manifest",
    "PartitionUpdate",
    "Signatures",
]

FULL_MINOR_VERSION = 0
DELTA_MINOR_VERSIONS = range(2, 11)


class OperationType(IntEnum):
    REPLACE = 0
    REPLACE_BZ = 1
    MOVE = 2
    BSDIFF = 3
    SOURCE_COPY = 4
    SOURCE_BSDIFF = 5
    ZERO = 6
    DISCARD = 7
    REPLACE_XZ = 8
    PUFFDIFF = 9
    BROTLI_BSDIFF = 10
    ZUCCHINI = 11
    LZ4DIFF_BSDIFF = 12
    LZ4DIFF_PUFFDIFF = 13
    REPLACE_ZSTD = 14


def operation_name(number: int) -> str:
    try:
        return OperationType(number).name
    except ValueError:
        return f"unknown type {number}"


def is_incremental(manifest: Manifest) -> bool:
    return any(partition.HasField("old_partition_info") for partition in manifest.partitions)
