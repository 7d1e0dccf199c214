"""The manifest: which partitions a payload writes, and the operations that make each.

Field numbers and names are those of Android's update_metadata.proto. The hints for Virtual A/B
snapshots are left undeclared, as nothing here needs them and they can be most of a manifest.
"""

from enum import IntEnum
from typing import Any, TypeAlias

from updater.base.protobuf_schema import declare

Message: TypeAlias = Any  # an instance of one of the classes below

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


_SCHEMA = declare("""
    Extent
        1 start_block uint64
        2 num_blocks uint64
    Signature
        1 version uint32
        2 data bytes
        3 unpadded_signature_size fixed32
    Signatures
        1 signatures Signature repeated
    PartitionInfo
        1 size uint64
        2 hash bytes
    InstallOperation
        1 type int32 required
        2 data_offset uint64
        3 data_length uint64
        4 src_extents Extent repeated
        5 src_length uint64
        6 dst_extents Extent repeated
        7 dst_length uint64
        8 data_sha256_hash bytes
        9 src_sha256_hash bytes
    PartitionUpdate
        1 partition_name string required
        2 run_postinstall bool
        3 postinstall_path string
        4 filesystem_type string
        6 old_partition_info PartitionInfo
        7 new_partition_info PartitionInfo
        8 operations InstallOperation repeated
        9 postinstall_optional bool
        10 hash_tree_data_extent Extent
        11 hash_tree_extent Extent
        12 hash_tree_algorithm string
        13 hash_tree_salt bytes
        14 fec_data_extent Extent
        15 fec_extent Extent
        16 fec_roots uint32 default=2
        17 version string
    DynamicPartitionGroup
        1 name string required
        2 size uint64
        3 partition_names string repeated
    DynamicPartitionMetadata
        1 groups DynamicPartitionGroup repeated
        2 snapshot_enabled bool
        3 vabc_enabled bool
        4 vabc_compression_param string
    Manifest
        3 block_size uint32 default=4096
        4 signatures_offset uint64
        5 signatures_size uint64
        12 minor_version uint32
        13 partitions PartitionUpdate repeated
        14 max_timestamp int64
        15 dynamic_partition_metadata DynamicPartitionMetadata
        16 partial_update bool
        18 security_patch_level string
""")
Extent = _SCHEMA["Extent"]
InstallOperation = _SCHEMA["InstallOperation"]
Manifest = _SCHEMA["Manifest"]
PartitionUpdate = _SCHEMA["PartitionUpdate"]
Signatures = _SCHEMA["Signatures"]


def operation_name(number: int) -> str:
    try:
        return OperationType(number).name
    except ValueError:
        return f"unknown type {number}"


def is_incremental(manifest: Message) -> bool:
    return any(partition.HasField("old_partition_info") for partition in manifest.partitions)
