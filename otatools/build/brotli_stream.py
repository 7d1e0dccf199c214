"""Compresses one brotli stream on every core.

Brotli's encoder can be told that its output goes at some offset into a stream, and then makes a
part that can simply be appended. The Python binding leaves that parameter out, so the C functions
inside it are called directly. Where they are hidden, one core does the work.
"""

import ctypes
from collections.abc import Iterable, Iterator, Sequence
from ctypes import byref, c_char_p, c_size_t, c_void_p
from functools import cache

import brotli

from otatools.build.errors import BuildError
from otatools.build.image import Image, split
from updater.base.source import Progress
from updater.base.threads import ordered_map
from updater.block.ranges import Ranges

_SEGMENT_BLOCKS = 2048
_QUALITY, _WINDOW_BITS = 6, 23
_SET_QUALITY, _SET_WINDOW, _SET_SIZE_HINT, _SET_STREAM_OFFSET = 1, 2, 5, 9
_PROCESS, _FLUSH, _FINISH = range(3)
_MAX_STREAM_OFFSET = 1 << 30  # any offset past the window means the same


def compress_blocks(image: Image, ranges: Ranges, progress: Progress) -> Iterator[bytes]:
    segments = list(split(ranges, _SEGMENT_BLOCKS))

    def in_parallel(index: int) -> bytes:
        segment, is_last = segments[index], index == len(segments) - 1
        return _part(image.chunks(segment), index * segments[0].size, segment.size, is_last)

    if len(segments) > 1 and _library():
        parts = ordered_map(in_parallel, range(len(segments)), ahead=1)
    else:
        parts = _in_series(image, segments)
    for done, part in enumerate(parts):
        progress(done / max(len(segments), 1))
        yield part


def _in_series(image: Image, segments: Sequence[Ranges]) -> Iterator[bytes]:
    compressor = brotli.Compressor(quality=_QUALITY, lgwin=_WINDOW_BITS)
    for segment in segments:
        yield b"".join(map(compressor.process, image.chunks(segment)))
    yield compressor.finish()


@cache
def _library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(brotli._brotli.__file__)
        library.BrotliEncoderCreateInstance.restype = c_void_p
        library.BrotliEncoderTakeOutput.restype = c_void_p
    except (OSError, AttributeError):
        return None
    return library


def _part(chunks: Iterable[bytes], offset: int, size: int, is_last: bool) -> bytes:
    library = _library()
    assert library
    state = c_void_p(library.BrotliEncoderCreateInstance(None, None, None))
    _require(state)
    try:
        settings = {_SET_QUALITY: _QUALITY, _SET_WINDOW: _WINDOW_BITS, _SET_SIZE_HINT: size}
        for setting in (settings | {_SET_STREAM_OFFSET: min(offset, _MAX_STREAM_OFFSET)}).items():
            _require(library.BrotliEncoderSetParameter(state, *setting))
        output = [part for chunk in chunks for part in _feed(library, state, _PROCESS, chunk)]
        return b"".join([*output, *_feed(library, state, _FINISH if is_last else _FLUSH, b"")])
    finally:
        library.BrotliEncoderDestroyInstance(state)


def _feed(library: ctypes.CDLL, state: c_void_p, operation: int, data: bytes) -> Iterator[bytes]:
    left, position, no_room = c_size_t(len(data)), c_char_p(data), c_size_t(0)
    while True:
        arguments = operation, byref(left), byref(position), byref(no_room), None, None
        _require(library.BrotliEncoderCompressStream(state, *arguments))
        if library.BrotliEncoderHasMoreOutput(state):
            size = c_size_t(0)
            start = library.BrotliEncoderTakeOutput(state, byref(size))
            yield ctypes.string_at(start, size.value)
        elif not left.value:
            return


def _require(success: object) -> None:
    if not success:
        raise BuildError("brotli's encoder failed; the machine may be out of memory")
