"""SHA-256 whose state can be saved, so that a resumed download need not be hashed again.

hashlib keeps its state to itself, so this calls the OpenSSL that hashlib is built on. A saved
state is OpenSSL's SHA256_CTX, as on Android. Where those functions cannot be reached it falls back
to hashlib and saves nothing; the caller must then feed it from the start.
"""

import ctypes
import functools
import hashlib
import importlib
import struct
from contextlib import suppress
from typing import Any, Protocol

# Eight words of hash, the length in bits as two words, a block, its fill and the digest's size.
_CONTEXT = struct.Struct("=32sII64sII")
_BLOCK_SIZE, _DIGEST_SIZE = 64, 32


class ResumableHash(Protocol):
    def update(self, data: bytes) -> None: ...

    def digest(self) -> bytes: ...

    def save(self) -> bytes: ...


def new_hash() -> ResumableHash:
    library = _openssl()
    return _OpenSslHash(library) if library else _UnsavedHash()


def restore_hash(state: bytes, hashed_size: int) -> ResumableHash | None:
    """Returns None unless `state` is one that `save` gave after that many bytes."""
    library = _openssl()
    if not library or len(state) != _CONTEXT.size:
        return None
    _, low_bits, high_bits, _, fill, digest_size = _CONTEXT.unpack(state)
    # OpenSSL would index its buffers with whatever these say.
    if (fill, digest_size) != (hashed_size % _BLOCK_SIZE, _DIGEST_SIZE):
        return None
    return _OpenSslHash(library, state) if high_bits << 32 | low_bits == hashed_size * 8 else None


class _OpenSslHash:
    def __init__(self, library: Any, state: bytes | None = None) -> None:
        self._library = library
        self._context = ctypes.create_string_buffer(state or b"", _CONTEXT.size)
        if state is None:
            library.SHA256_Init(self._context)

    def update(self, data: bytes) -> None:
        self._library.SHA256_Update(self._context, data, ctypes.c_size_t(len(data)))

    def digest(self) -> bytes:
        digest = ctypes.create_string_buffer(_DIGEST_SIZE)
        self._library.SHA256_Final(digest, ctypes.create_string_buffer(self.save(), _CONTEXT.size))
        return digest.raw

    def save(self) -> bytes:
        return self._context.raw


class _UnsavedHash:
    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def update(self, data: bytes) -> None:
        self._hash.update(data)

    def digest(self) -> bytes:
        return self._hash.digest()

    def save(self) -> bytes:
        return b""


@functools.cache
def _openssl() -> Any:
    with suppress(ImportError, OSError, AttributeError):
        # A library's handle also finds what it links to; None is the interpreter itself.
        library = ctypes.CDLL(getattr(importlib.import_module("_hashlib"), "__file__", None))
        probe = _OpenSslHash(library)
        probe.update(b"probe")
        if probe.digest() == hashlib.sha256(b"probe").digest():
            return library
    return None
