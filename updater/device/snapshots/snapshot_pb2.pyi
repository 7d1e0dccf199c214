from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SnapshotRecord(_message.Message):
    __slots__ = ("name", "state", "device_size", "snapshot_size", "cow_partition_size", "cow_file_size", "using_snapuserd", "old_partition_size", "compression_algorithm", "estimated_cow_size", "compression_factor", "image_size", "image_sha256")
    class State(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        NONE: _ClassVar[SnapshotRecord.State]
        CREATED: _ClassVar[SnapshotRecord.State]
        MERGING: _ClassVar[SnapshotRecord.State]
        MERGE_COMPLETED: _ClassVar[SnapshotRecord.State]
    NONE: SnapshotRecord.State
    CREATED: SnapshotRecord.State
    MERGING: SnapshotRecord.State
    MERGE_COMPLETED: SnapshotRecord.State
    NAME_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    DEVICE_SIZE_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_SIZE_FIELD_NUMBER: _ClassVar[int]
    COW_PARTITION_SIZE_FIELD_NUMBER: _ClassVar[int]
    COW_FILE_SIZE_FIELD_NUMBER: _ClassVar[int]
    USING_SNAPUSERD_FIELD_NUMBER: _ClassVar[int]
    OLD_PARTITION_SIZE_FIELD_NUMBER: _ClassVar[int]
    COMPRESSION_ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    ESTIMATED_COW_SIZE_FIELD_NUMBER: _ClassVar[int]
    COMPRESSION_FACTOR_FIELD_NUMBER: _ClassVar[int]
    IMAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    IMAGE_SHA256_FIELD_NUMBER: _ClassVar[int]
    name: str
    state: SnapshotRecord.State
    device_size: int
    snapshot_size: int
    cow_partition_size: int
    cow_file_size: int
    using_snapuserd: bool
    old_partition_size: int
    compression_algorithm: str
    estimated_cow_size: int
    compression_factor: int
    image_size: int
    image_sha256: bytes
    def __init__(self, name: _Optional[str] = ..., state: _Optional[_Union[SnapshotRecord.State, str]] = ..., device_size: _Optional[int] = ..., snapshot_size: _Optional[int] = ..., cow_partition_size: _Optional[int] = ..., cow_file_size: _Optional[int] = ..., using_snapuserd: bool = ..., old_partition_size: _Optional[int] = ..., compression_algorithm: _Optional[str] = ..., estimated_cow_size: _Optional[int] = ..., compression_factor: _Optional[int] = ..., image_size: _Optional[int] = ..., image_sha256: _Optional[bytes] = ...) -> None: ...

class UpdateRecord(_message.Message):
    __slots__ = ("state", "using_snapuserd", "merge_phase", "source_build_fingerprint", "userspace_snapshots", "format_version", "source_slot", "snapshots")
    STATE_FIELD_NUMBER: _ClassVar[int]
    USING_SNAPUSERD_FIELD_NUMBER: _ClassVar[int]
    MERGE_PHASE_FIELD_NUMBER: _ClassVar[int]
    SOURCE_BUILD_FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    USERSPACE_SNAPSHOTS_FIELD_NUMBER: _ClassVar[int]
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    SOURCE_SLOT_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOTS_FIELD_NUMBER: _ClassVar[int]
    state: int
    using_snapuserd: bool
    merge_phase: int
    source_build_fingerprint: str
    userspace_snapshots: bool
    format_version: int
    source_slot: str
    snapshots: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, state: _Optional[int] = ..., using_snapuserd: bool = ..., merge_phase: _Optional[int] = ..., source_build_fingerprint: _Optional[str] = ..., userspace_snapshots: bool = ..., format_version: _Optional[int] = ..., source_slot: _Optional[str] = ..., snapshots: _Optional[_Iterable[str]] = ...) -> None: ...
