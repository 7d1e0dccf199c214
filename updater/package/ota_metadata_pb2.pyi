from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class OtaMetadata(_message.Message):
    __slots__ = ("type", "wipe", "downgrade", "property_files", "precondition", "postcondition", "retrofit_dynamic_partitions", "required_cache", "spl_downgrade")
    class OtaType(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        UNKNOWN: _ClassVar[OtaMetadata.OtaType]
        AB: _ClassVar[OtaMetadata.OtaType]
        BLOCK: _ClassVar[OtaMetadata.OtaType]
        BRICK: _ClassVar[OtaMetadata.OtaType]
    UNKNOWN: OtaMetadata.OtaType
    AB: OtaMetadata.OtaType
    BLOCK: OtaMetadata.OtaType
    BRICK: OtaMetadata.OtaType
    class PropertyFilesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    TYPE_FIELD_NUMBER: _ClassVar[int]
    WIPE_FIELD_NUMBER: _ClassVar[int]
    DOWNGRADE_FIELD_NUMBER: _ClassVar[int]
    PROPERTY_FILES_FIELD_NUMBER: _ClassVar[int]
    PRECONDITION_FIELD_NUMBER: _ClassVar[int]
    POSTCONDITION_FIELD_NUMBER: _ClassVar[int]
    RETROFIT_DYNAMIC_PARTITIONS_FIELD_NUMBER: _ClassVar[int]
    REQUIRED_CACHE_FIELD_NUMBER: _ClassVar[int]
    SPL_DOWNGRADE_FIELD_NUMBER: _ClassVar[int]
    type: OtaMetadata.OtaType
    wipe: bool
    downgrade: bool
    property_files: _containers.ScalarMap[str, str]
    precondition: DeviceState
    postcondition: DeviceState
    retrofit_dynamic_partitions: bool
    required_cache: int
    spl_downgrade: bool
    def __init__(self, type: _Optional[_Union[OtaMetadata.OtaType, str]] = ..., wipe: bool = ..., downgrade: bool = ..., property_files: _Optional[_Mapping[str, str]] = ..., precondition: _Optional[_Union[DeviceState, _Mapping]] = ..., postcondition: _Optional[_Union[DeviceState, _Mapping]] = ..., retrofit_dynamic_partitions: bool = ..., required_cache: _Optional[int] = ..., spl_downgrade: bool = ...) -> None: ...

class DeviceState(_message.Message):
    __slots__ = ("device", "build", "build_incremental", "timestamp", "sdk_level", "security_patch_level", "partition_state")
    DEVICE_FIELD_NUMBER: _ClassVar[int]
    BUILD_FIELD_NUMBER: _ClassVar[int]
    BUILD_INCREMENTAL_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_FIELD_NUMBER: _ClassVar[int]
    SDK_LEVEL_FIELD_NUMBER: _ClassVar[int]
    SECURITY_PATCH_LEVEL_FIELD_NUMBER: _ClassVar[int]
    PARTITION_STATE_FIELD_NUMBER: _ClassVar[int]
    device: _containers.RepeatedScalarFieldContainer[bytes]
    build: _containers.RepeatedScalarFieldContainer[bytes]
    build_incremental: bytes
    timestamp: int
    sdk_level: bytes
    security_patch_level: bytes
    partition_state: _containers.RepeatedCompositeFieldContainer[PartitionState]
    def __init__(self, device: _Optional[_Iterable[bytes]] = ..., build: _Optional[_Iterable[bytes]] = ..., build_incremental: _Optional[bytes] = ..., timestamp: _Optional[int] = ..., sdk_level: _Optional[bytes] = ..., security_patch_level: _Optional[bytes] = ..., partition_state: _Optional[_Iterable[_Union[PartitionState, _Mapping]]] = ...) -> None: ...

class PartitionState(_message.Message):
    __slots__ = ("partition_name", "device", "build", "version")
    PARTITION_NAME_FIELD_NUMBER: _ClassVar[int]
    DEVICE_FIELD_NUMBER: _ClassVar[int]
    BUILD_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    partition_name: str
    device: _containers.RepeatedScalarFieldContainer[bytes]
    build: _containers.RepeatedScalarFieldContainer[bytes]
    version: bytes
    def __init__(self, partition_name: _Optional[str] = ..., device: _Optional[_Iterable[bytes]] = ..., build: _Optional[_Iterable[bytes]] = ..., version: _Optional[bytes] = ...) -> None: ...

class ApexMetadata(_message.Message):
    __slots__ = ("apex_info",)
    APEX_INFO_FIELD_NUMBER: _ClassVar[int]
    apex_info: _containers.RepeatedCompositeFieldContainer[ApexInfo]
    def __init__(self, apex_info: _Optional[_Iterable[_Union[ApexInfo, _Mapping]]] = ...) -> None: ...

class ApexInfo(_message.Message):
    __slots__ = ("package_name", "version", "is_compressed", "decompressed_size", "source_version")
    PACKAGE_NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    IS_COMPRESSED_FIELD_NUMBER: _ClassVar[int]
    DECOMPRESSED_SIZE_FIELD_NUMBER: _ClassVar[int]
    SOURCE_VERSION_FIELD_NUMBER: _ClassVar[int]
    package_name: str
    version: int
    is_compressed: bool
    decompressed_size: int
    source_version: int
    def __init__(self, package_name: _Optional[str] = ..., version: _Optional[int] = ..., is_compressed: bool = ..., decompressed_size: _Optional[int] = ..., source_version: _Optional[int] = ...) -> None: ...

class CareMap(_message.Message):
    __slots__ = ("partitions",)
    class Partition(_message.Message):
        __slots__ = ("name", "ranges", "id", "fingerprint")
        NAME_FIELD_NUMBER: _ClassVar[int]
        RANGES_FIELD_NUMBER: _ClassVar[int]
        ID_FIELD_NUMBER: _ClassVar[int]
        FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
        name: str
        ranges: bytes
        id: bytes
        fingerprint: bytes
        def __init__(self, name: _Optional[str] = ..., ranges: _Optional[bytes] = ..., id: _Optional[bytes] = ..., fingerprint: _Optional[bytes] = ...) -> None: ...
    PARTITIONS_FIELD_NUMBER: _ClassVar[int]
    partitions: _containers.RepeatedCompositeFieldContainer[CareMap.Partition]
    def __init__(self, partitions: _Optional[_Iterable[_Union[CareMap.Partition, _Mapping]]] = ...) -> None: ...
