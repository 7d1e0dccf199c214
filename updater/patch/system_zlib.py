"""Calls another libz through ctypes, for a Python whose own zlib is not the classic one.

The wheel cmeel-zlib brings zlib as it is released. Without it, the system's may do.
"""

import ctypes
import os
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from ctypes import byref, c_char_p, c_int, c_uint, c_ulong, c_void_p
from functools import partial
from pathlib import Path

_LIBRARY_NAMES = ("libz.so.1", "libz.1.dylib")
_IN_THE_WHEEL = "cmeel.prefix/lib*/{}"
# Or else its calls to itself would go to the functions of a libz that Python was linked with.
_OWN_SYMBOLS_FIRST = getattr(os, "RTLD_DEEPBIND", 0)
_Z_OK, _Z_STREAM_END = 0, 1


class _ZStream(ctypes.Structure):
    _fields_ = (
        ("next_in", c_char_p),
        ("avail_in", c_uint),
        ("total_in", c_ulong),
        ("next_out", c_void_p),
        ("avail_out", c_uint),
        ("total_out", c_ulong),
        ("private_pointers", c_void_p * 5),
        ("data_type", c_int),
        ("adler", c_ulong),
        ("reserved", c_ulong),
    )


def system_encoders() -> Iterator[Callable[[bytes, Sequence[int]], bytes]]:
    """Yields, for each libz found, a function of data and deflateInit2's five arguments."""
    for name in *_wheel_libraries(), *_LIBRARY_NAMES:
        try:
            library = ctypes.CDLL(name, _OWN_SYMBOLS_FIRST)
        except OSError:
            continue
        library.zlibVersion.restype = c_char_p
        library.deflateBound.restype = c_ulong
        yield partial(_deflate, library)


def _wheel_libraries() -> Iterator[str]:
    for folder in filter(os.path.isabs, sys.path):
        for name in _LIBRARY_NAMES:
            yield from map(str, Path(folder).glob(_IN_THE_WHEEL.format(name)))


def _deflate(library: ctypes.CDLL, data: bytes, settings: Sequence[int]) -> bytes:
    stream = _ZStream()
    version = library.zlibVersion()
    if library.deflateInit2_(byref(stream), *settings, version, ctypes.sizeof(stream)) != _Z_OK:
        raise zlib.error("deflateInit2 failed")
    try:
        output = ctypes.create_string_buffer(
            library.deflateBound(byref(stream), c_ulong(len(data)))
        )
        stream.next_in, stream.avail_in = data, len(data)
        stream.next_out, stream.avail_out = ctypes.addressof(output), len(output)
        if library.deflate(byref(stream), zlib.Z_FINISH) != _Z_STREAM_END:
            raise zlib.error("deflate failed")
        return ctypes.string_at(output, stream.total_out)
    finally:
        library.deflateEnd(byref(stream))
