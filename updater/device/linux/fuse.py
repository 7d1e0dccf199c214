"""Answers FUSE's requests, as far as one read-only file needs it."""

import errno
import stat
import struct

from updater.base.sizes import KIB
from updater.base.source import ReadableAt
from updater.errors import UpdaterError

MAX_REQUEST = 64 * KIB

_REQUEST = struct.Struct("=4xIQ24x")  # opcode, id
_REPLY = struct.Struct("=IiQ")  # length, minus errno, id
_GETATTR, _OPEN, _READ, _RELEASE, _INIT = 3, 14, 15, 18, 26
_UNANSWERED = (2, 36, 42)  # FORGET, INTERRUPT, BATCH_FORGET
_VERSION = 7, 12  # old enough for any kernel, and its replies have their present sizes
_ASYNC_READ = 1
_VALID_SECONDS = 1 << 30  # the file never changes


def answer(request: bytes, file: ReadableAt) -> bytes | None:
    opcode, identifier = _REQUEST.unpack_from(request)
    if opcode in _UNANSWERED:
        return None
    try:
        code, body = 0, _body(opcode, request[_REQUEST.size :], file)
    except NotImplementedError:
        code, body = errno.ENOSYS, b""
    except (OSError, UpdaterError):
        code, body = errno.EIO, b""
    return _REPLY.pack(_REPLY.size + len(body), -code, identifier) + body


def _body(opcode: int, arguments: bytes, file: ReadableAt) -> bytes:
    if opcode == _READ:
        offset, length = struct.unpack_from("=8xQI", arguments)
        return file.read(offset, length)
    if opcode == _INIT:
        (read_ahead,) = struct.unpack_from("=8xI", arguments)
        return struct.pack("=4I4xI", *_VERSION, read_ahead, _ASYNC_READ, 4 * KIB)
    if opcode == _GETATTR:
        inode, links, sectors, mode = 1, 1, -(-file.size // 512), stat.S_IFREG | 0o444
        return struct.pack("=Q8x3Q36x2I20x", _VALID_SECONDS, inode, file.size, sectors, mode, links)
    if opcode == _OPEN:
        return bytes(16)
    if opcode == _RELEASE:
        return b""
    raise NotImplementedError
