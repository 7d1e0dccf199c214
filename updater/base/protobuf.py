"""Parses protobuf messages from untrusted bytes. `.ci/protos` generates their classes."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from updater.errors import PackageError

_M = TypeVar("_M", bound=Message)

_VARINT, _SIZED = 0, 2  # wire types
_FIXED_SIZES = {1: 8, 5: 4}


def parse(
    cls: type[_M],
    data: bytes | bytearray | memoryview,
    what: str,
    error: type[PackageError] = PackageError,
) -> _M:
    """`what` is the subject of the error's sentence."""
    try:
        message = cls.FromString(bytes(data))
    except (DecodeError, UnicodeDecodeError):
        raise error(f"{what} is damaged: its {len(data)} bytes are not valid protobuf") from None
    if not message.IsInitialized():
        missing = message.FindInitializationErrors()  # type: ignore[attr-defined]
        raise error(f"{what} is damaged: it lacks {missing[0]}")
    return message


def fields_of(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Yields each field's number and bytes, up to any damage, with none of `parse`'s memory."""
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
