from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class PuffdiffHeader(_message.Message):
    __slots__ = ("version", "src", "dst", "type")
    class BitExtent(_message.Message):
        __slots__ = ("offset", "length")
        OFFSET_FIELD_NUMBER: _ClassVar[int]
        LENGTH_FIELD_NUMBER: _ClassVar[int]
        offset: int
        length: int
        def __init__(self, offset: _Optional[int] = ..., length: _Optional[int] = ...) -> None: ...
    class Stream(_message.Message):
        __slots__ = ("deflates", "puffs", "puff_length")
        DEFLATES_FIELD_NUMBER: _ClassVar[int]
        PUFFS_FIELD_NUMBER: _ClassVar[int]
        PUFF_LENGTH_FIELD_NUMBER: _ClassVar[int]
        deflates: _containers.RepeatedCompositeFieldContainer[PuffdiffHeader.BitExtent]
        puffs: _containers.RepeatedCompositeFieldContainer[PuffdiffHeader.BitExtent]
        puff_length: int
        def __init__(self, deflates: _Optional[_Iterable[_Union[PuffdiffHeader.BitExtent, _Mapping]]] = ..., puffs: _Optional[_Iterable[_Union[PuffdiffHeader.BitExtent, _Mapping]]] = ..., puff_length: _Optional[int] = ...) -> None: ...
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SRC_FIELD_NUMBER: _ClassVar[int]
    DST_FIELD_NUMBER: _ClassVar[int]
    TYPE_FIELD_NUMBER: _ClassVar[int]
    version: int
    src: PuffdiffHeader.Stream
    dst: PuffdiffHeader.Stream
    type: int
    def __init__(self, version: _Optional[int] = ..., src: _Optional[_Union[PuffdiffHeader.Stream, _Mapping]] = ..., dst: _Optional[_Union[PuffdiffHeader.Stream, _Mapping]] = ..., type: _Optional[int] = ...) -> None: ...

class Lz4diffHeader(_message.Message):
    __slots__ = ("source", "target", "inner_type")
    class Algorithm(_message.Message):
        __slots__ = ("type", "level")
        TYPE_FIELD_NUMBER: _ClassVar[int]
        LEVEL_FIELD_NUMBER: _ClassVar[int]
        type: int
        level: int
        def __init__(self, type: _Optional[int] = ..., level: _Optional[int] = ...) -> None: ...
    class Block(_message.Message):
        __slots__ = ("expanded_offset", "expanded_size", "stored_size", "sha256", "fix_up")
        EXPANDED_OFFSET_FIELD_NUMBER: _ClassVar[int]
        EXPANDED_SIZE_FIELD_NUMBER: _ClassVar[int]
        STORED_SIZE_FIELD_NUMBER: _ClassVar[int]
        SHA256_FIELD_NUMBER: _ClassVar[int]
        FIX_UP_FIELD_NUMBER: _ClassVar[int]
        expanded_offset: int
        expanded_size: int
        stored_size: int
        sha256: bytes
        fix_up: bytes
        def __init__(self, expanded_offset: _Optional[int] = ..., expanded_size: _Optional[int] = ..., stored_size: _Optional[int] = ..., sha256: _Optional[bytes] = ..., fix_up: _Optional[bytes] = ...) -> None: ...
    class Layout(_message.Message):
        __slots__ = ("algorithm", "blocks", "zeros_first")
        ALGORITHM_FIELD_NUMBER: _ClassVar[int]
        BLOCKS_FIELD_NUMBER: _ClassVar[int]
        ZEROS_FIRST_FIELD_NUMBER: _ClassVar[int]
        algorithm: Lz4diffHeader.Algorithm
        blocks: _containers.RepeatedCompositeFieldContainer[Lz4diffHeader.Block]
        zeros_first: bool
        def __init__(self, algorithm: _Optional[_Union[Lz4diffHeader.Algorithm, _Mapping]] = ..., blocks: _Optional[_Iterable[_Union[Lz4diffHeader.Block, _Mapping]]] = ..., zeros_first: bool = ...) -> None: ...
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    INNER_TYPE_FIELD_NUMBER: _ClassVar[int]
    source: Lz4diffHeader.Layout
    target: Lz4diffHeader.Layout
    inner_type: int
    def __init__(self, source: _Optional[_Union[Lz4diffHeader.Layout, _Mapping]] = ..., target: _Optional[_Union[Lz4diffHeader.Layout, _Mapping]] = ..., inner_type: _Optional[int] = ...) -> None: ...
