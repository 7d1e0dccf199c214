"""Protobuf message classes from a short declaration, with no protoc and no generated files.

    schema = declare('''
        Extent
            1 start_block uint64
            2 num_blocks uint64
        Partition
            1 name string required
            2 extents Extent repeated
            3 fec_roots uint32 default=2
    ''')
    partition = parse(schema["Partition"], data, "the partition")

A line of one word starts a message; the others are its fields. Every singular field answers
`HasField`, and strings must be UTF-8. Declare an enum as `int32`: the bytes are the same, and a
value from a newer Android then reaches the caller, who can name it, instead of being dropped.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import (
    EDITION_2023,
    FeatureSet,
    FieldDescriptorProto,
    FileDescriptorProto,
)
from google.protobuf.message import DecodeError

from updater.errors import PackageError

_VARINT, _SIZED = 0, 2  # wire types
_FIXED_SIZES = {1: 8, 5: 4}


def declare(text: str) -> dict[str, Any]:
    """The class of each declared message, by name."""
    file = FileDescriptorProto(name="schema.proto", syntax="editions", edition=EDITION_2023)
    for words in map(str.split, text.splitlines()):
        if len(words) == 1:
            file.message_type.add(name=words[0])
        elif words:
            file.message_type[-1].field.append(_field(*words))
    pool = descriptor_pool.DescriptorPool()
    messages = pool.AddSerializedFile(file.SerializeToString()).message_types_by_name
    return {name: message_factory.GetMessageClass(found) for name, found in messages.items()}


def parse(
    cls: Any,
    data: bytes | bytearray | memoryview,
    what: str,
    error: type[PackageError] = PackageError,
) -> Any:
    """`data` as a message of class `cls`. `what` is the subject of the error's sentence."""
    try:
        message = cls.FromString(bytes(data))
    except (DecodeError, UnicodeDecodeError):
        raise error(f"{what} is damaged: its {len(data)} bytes are not valid protobuf") from None
    if not message.IsInitialized():
        raise error(f"{what} is damaged: it lacks {message.FindInitializationErrors()[0]}")
    return message


def fields_of(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Each field's number and bytes, to count them before `parse` allocates. Ends at damage."""
    at = 0
    with suppress(IndexError):
        while at < len(data):
            tag, at = _varint(data, at)
            size = _FIXED_SIZES.get(tag & 7, 0)
            if tag & 7 == _VARINT:
                _, at = _varint(data, at)
            elif tag & 7 == _SIZED:
                size, at = _varint(data, at)
            yield tag >> 3, data[at : at + size]
            at += size


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (data[at] & 0x7F) << shift
        at += 1
        if data[at - 1] < 0x80:
            break
    return value, at


def _field(number: str, name: str, kind: str, option: str = "") -> FieldDescriptorProto:
    field = FieldDescriptorProto(name=name, number=int(number))
    field.label = field.LABEL_OPTIONAL
    if kind.islower():
        field.type = FieldDescriptorProto.Type.Value(f"TYPE_{kind.upper()}")
    else:
        field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
    if option == "repeated":
        field.label = field.LABEL_REPEATED
    elif option == "required":
        field.options.features.field_presence = FeatureSet.LEGACY_REQUIRED
    elif option.startswith("default="):
        field.default_value = option.removeprefix("default=")
    elif option:
        raise ValueError(f"field {name} has the unknown option {option!r}")
    return field
