"""On the wire, an adb message is a header of six little-endian words and then a payload.

The words are the command, two arguments, the payload's length, the sum of its bytes, and the
command with every bit flipped.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from recovery.sideload.errors import ProtocolError

MAX_PAYLOAD = 1 << 20

_HEADER = struct.Struct("<4s4I4s")
HEADER_SIZE = _HEADER.size


class AdbCommand(Enum):
    CONNECT = b"CNXN"
    OPEN = b"OPEN"
    OKAY = b"OKAY"
    WRITE = b"WRTE"
    CLOSE = b"CLSE"


@dataclass(frozen=True)
class AdbMessage:
    """On a stream, `arg0` is the sender's number for it and `arg1` the receiver's."""

    verb: AdbCommand
    arg0: int
    arg1: int
    payload: bytes = b""

    def encode(self) -> bytes:
        word, payload = self.verb.value, self.payload
        sums = len(payload), sum(payload)
        return _HEADER.pack(word, self.arg0, self.arg1, *sums, _flipped(word)) + payload


class Decoder:
    """Holds at most one unfinished message."""

    def __init__(self) -> None:
        self.checks_sums = False
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[AdbMessage]:
        self._buffer += data
        while len(self._buffer) >= _HEADER.size:
            word, arg0, arg1, _, checksum, flipped = _HEADER.unpack_from(self._buffer)
            verb = _verb(word, flipped)
            end = _HEADER.size + payload_size(self._buffer)
            if len(self._buffer) < end:
                return
            payload = bytes(self._buffer[_HEADER.size : end])
            del self._buffer[:end]
            if self.checks_sums and sum(payload) != checksum:
                raise ProtocolError(f"a {word.decode()} message with a wrong checksum")
            yield AdbMessage(verb, arg0, arg1, payload)


def payload_size(header: bytes | bytearray) -> int:
    word, _, _, length, _, flipped = _HEADER.unpack_from(header)
    _verb(word, flipped)
    if length > MAX_PAYLOAD:
        raise ProtocolError(f"a message of {length} bytes; the limit is {MAX_PAYLOAD}")
    return int(length)


def _verb(word: bytes, flipped: bytes) -> AdbCommand:
    if flipped != _flipped(word):
        raise ProtocolError("data that is not an adb message")
    try:
        return AdbCommand(word)
    except ValueError:
        raise ProtocolError(f"the unsupported message {word!r}") from None


def _flipped(word: bytes) -> bytes:
    return bytes(byte ^ 0xFF for byte in word)
