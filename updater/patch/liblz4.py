"""Calls the parts of liblz4 that LZ4DIFF needs and the `lz4` package does not wrap.

EROFS fills blocks of a fixed size with as much input as fits, which only the `destSize` encoders
do. The `lz4` wheel holds a whole liblz4 and, on Linux and macOS, exports it; the system's is used
too, since releases may compress differently. ctypes releases the GIL for each call.
"""

import ctypes
from collections.abc import Iterator
from contextlib import suppress
from ctypes import POINTER, byref, c_char_p, c_int, c_void_p
from functools import cache

from updater.base.sizes import KIB, round_up
from updater.errors import MissingToolError

_SYSTEM_NAMES = ("liblz4.so.1", "liblz4.1.dylib", "/opt/homebrew/lib/liblz4.1.dylib")


class Lz4:
    """This is one release of liblz4. Threads may share it."""

    def __init__(self, path: str) -> None:
        library = ctypes.CDLL(path)
        library.LZ4_versionString.restype = c_char_p
        self.version: str = library.LZ4_versionString().decode()
        self._state_size: int = library.LZ4_sizeofStateHC()
        self._decompress = library.LZ4_decompress_safe_partial
        self._decompress.argtypes = (c_char_p, c_void_p, c_int, c_int, c_int)
        self._compress = library.LZ4_compress_destSize
        self._compress.argtypes = (c_void_p, c_void_p, POINTER(c_int), c_int)
        self._compress_hc = library.LZ4_compress_HC_destSize
        self._compress_hc.argtypes = (c_void_p, c_void_p, c_void_p, POINTER(c_int), c_int, c_int)

    def decompress(self, block: bytes, size: int) -> bytes:
        """Returns the first `size` bytes that `block` holds; fewer if it is damaged."""
        # Rounded, since ctypes builds a class for each size of buffer.
        output = ctypes.create_string_buffer(round_up(size, 4 * KIB))
        made = self._decompress(block, output, len(block), size, size)
        return ctypes.string_at(output, max(made, 0))

    def fill(
        self, data: bytes, start: int, end: int, size: int, hc_level: int | None
    ) -> tuple[bytes, int]:
        """Packs what fits of `data[start:end]` into `size` bytes, and returns how much did."""
        if not 0 <= start <= end <= len(data):
            raise ValueError(f"{start} to {end} is outside {len(data)} bytes")
        source = (ctypes.cast(c_char_p(data), c_void_p).value or 0) + start
        output, taken = ctypes.create_string_buffer(size), c_int(end - start)
        if hc_level is None:
            made = self._compress(source, output, byref(taken), size)
        else:
            state = ctypes.create_string_buffer(self._state_size)
            made = self._compress_hc(state, source, output, byref(taken), size, hc_level)
        return ctypes.string_at(output, max(made, 0)), taken.value


@cache
def releases() -> tuple[Lz4, ...]:
    """Returns every release of liblz4 that can be loaded here, which is at least one."""
    found: dict[str, Lz4] = {}
    for path in _paths():
        with suppress(OSError, AttributeError):
            library = Lz4(path)
            found.setdefault(library.version, library)
    if not found:
        raise MissingToolError("liblz4", "An LZ4DIFF patch", "liblz4-1")
    return tuple(found.values())


def _paths() -> Iterator[str]:
    with suppress(ImportError):
        from lz4.block import _block

        yield _block.__file__
    yield from _SYSTEM_NAMES
