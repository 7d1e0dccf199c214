"""Makes and applies BSDIFF40, and Android's BSDF2, which picks a compressor for each stream.

After a 32-byte header come three compressed streams. The control stream is a list of triples: add
so many bytes of the diff stream to the source, copy so many of the extra stream, then move so far
in the source. The triples are checked here, which tells how much of the other two streams may be
decompressed; bsdiff4's C loop then builds the output.
"""

import bz2
import struct
from collections.abc import Sequence

import brotli
from bsdiff4 import core

from updater.base.sizes import GIB, KIB, MIB
from updater.errors import PatchError
from updater.patch.bsdiff_matches import Match, find_matches
from updater.patch.decompress import CHUNK_SIZE, ChunkReader, decompress_brotli, decompress_bzip2

Buffer = bytes | bytearray | memoryview

MAX_OUTPUT = 2 * GIB
MAX_CONTROL_SIZE = 256 * MIB

MAGICS = (b"BSDIFF40", b"BSDF2")
_BZIP2, _BROTLI = 1, 2
_QUICK, _MODERATE, _THOROUGH, _BEST = 5, 7, 10, 11  # brotli's qualities
_LARGEST_WINDOW, _LARGEST_AT_BEST = 21, 128 * KIB
_INCOMPRESSIBLE, _BEST_GAIN, _WORTH_THOROUGH = 0.99, 0.8, 0.03
_STRONG_MATCH = 32  # equal bytes, less the changed ones
_HEADER = struct.Struct("<8sQQQ")
TRIPLE = struct.Struct("<QQQ")
SIGN = 1 << 63  # Integers are sign and magnitude, so a negative size reads as a huge one.
SPARE_TRIPLES = 16  # A triple may only move in the source, writing nothing.


def apply_bsdiff(source: Buffer, patch: Buffer, max_size: int = MAX_OUTPUT) -> bytes:
    """Returns the target. A patch has no checksum of it or of `source`: the caller checks both."""
    size, (control_stream, diff_stream, extra_stream) = split_patch(memoryview(patch))
    check_output_size("bsdiff", size, max_size)
    if size == 0:
        return b""
    control_limit = min(TRIPLE.size * (size + SPARE_TRIPLES), MAX_CONTROL_SIZE)
    control, diff_size = _check_control(control_stream.read_up_to(control_limit), size)
    diff, extra = diff_stream.read(diff_size), extra_stream.read(size - diff_size)
    try:
        target: bytes = core.patch(bytes(source), size, control, diff, extra)
    except ValueError as error:
        raise damaged(str(error)) from None
    return target


def check_output_size(kind: str, size: int, max_size: int) -> None:
    if size > max_size:
        raise PatchError(f"the {kind} patch makes {size} bytes, but at most {max_size} may be made")


def make_bsdiff(source: Buffer, target: Buffer, use_brotli: bool = False) -> bytes:
    """Makes a BSDIFF40 patch, or with `use_brotli` a BSDF2 one, for Android 9 or later."""
    return encode_bsdiff(source, target, find_matches(bytes(source), bytes(target)), use_brotli)


def encode_bsdiff(
    source: Buffer, target: Buffer, matches: Sequence[Match], use_brotli: bool = False
) -> bytes:
    """Encodes a patch that takes `matches`, in the target's order, and holds the rest."""
    parts = _streams(source, target, matches)
    # A weak match costs more than its bytes would, if those compress well.
    if use_brotli and len(strong := _strong(source, target, matches)) < len(matches):
        others = _streams(source, target, strong)
        parts = min(parts, others, key=lambda three: sum(len(_brotli(one)) for one in three))
    kinds, streams = zip(*(_pack(one, use_brotli) for one in parts), strict=True)
    magic = b"BSDF2" + bytes(kinds) if use_brotli else b"BSDIFF40"
    return _HEADER.pack(magic, len(streams[0]), len(streams[1]), len(target)) + b"".join(streams)


def _streams(source: Buffer, target: Buffer, matches: Sequence[Match]) -> list[bytearray]:
    import numpy as np

    old, new = np.frombuffer(source, np.uint8), np.frombuffer(target, np.uint8)
    if not matches or (matches[0].target, matches[0].source) != (0, 0):
        matches = [Match(0, 0, 0), *matches]
    last = Match(len(new), matches[-1].source_end, 0)
    control, diff, extra = bytearray(), bytearray(), bytearray()
    for match, following in zip(matches, [*matches[1:], last], strict=True):
        move = following.source - match.source_end
        literal = new[match.target_end : following.target]
        control += TRIPLE.pack(match.size, len(literal), move if move >= 0 else SIGN - move)
        diff += (new[match.target : match.target_end] - old[match.source : match.source_end]).data
        extra += literal.data
    return [control, diff, extra]


def _strong(source: Buffer, target: Buffer, matches: Sequence[Match]) -> list[Match]:
    import numpy as np

    old, new = np.frombuffer(source, np.uint8), np.frombuffer(target, np.uint8)

    def gain(match: Match) -> int:
        changed = old[match.source : match.source_end] != new[match.target : match.target_end]
        return match.size - 2 * int(np.count_nonzero(changed))

    return [match for match in matches if gain(match) >= _STRONG_MATCH]


def _pack(stream: bytearray, use_brotli: bool) -> tuple[int, bytes]:
    bzipped = _BZIP2, bz2.compress(stream)
    if not use_brotli:
        return bzipped
    packed = pack_brotli(stream, rival=len(bzipped[1]))
    return (_BROTLI, packed) if len(packed) <= len(bzipped[1]) else bzipped


def pack_brotli(data: Buffer, rival: int = MAX_OUTPUT) -> bytes:
    """Compresses hard, unless a quick try gains nothing or is far larger than `rival` bytes."""
    quick = _brotli(data)
    if len(quick) > len(data) * _INCOMPRESSIBLE or len(quick) * _BEST_GAIN > rival:
        return quick
    # Time goes by the size of the data, and the gain by the size of the result.
    quality = _THOROUGH if len(quick) > len(data) * _WORTH_THOROUGH else _MODERATE
    quality = _BEST if len(data) <= _LARGEST_AT_BEST else quality
    return min(quick, _brotli(data, quality), key=len)


def _brotli(data: Buffer, quality: int = _QUICK) -> bytes:
    window = min(max(len(data).bit_length(), 16), _LARGEST_WINDOW)
    return bytes(brotli.compress(data, quality=quality, lgwin=window))


class Stream:
    """This is one of the three compressed streams."""

    def __init__(self, name: str, compressor: int, data: memoryview) -> None:
        if compressor not in (_BZIP2, _BROTLI):
            raise damaged(f"its {name} stream has the unknown compression type {compressor}")
        self._name, self._compressor, self._data = name, compressor, data

    def read(self, size: int) -> bytes:
        # An unused stream may be absent. Asking for a byte more makes bzip2 check its CRC.
        data = self.read_up_to(size + 1) if size else b""
        if len(data) < size:
            raise damaged(f"its {self._name} stream ends after {len(data)} of {size} bytes")
        return data[:size]

    def reader(self) -> ChunkReader:
        """Opens a stream that is too large to decompress at once."""
        decompress = decompress_bzip2 if self._compressor == _BZIP2 else decompress_brotli
        starts = range(0, len(self._data), CHUNK_SIZE)
        return ChunkReader(decompress(bytes(self._data[at : at + CHUNK_SIZE]) for at in starts))

    def read_up_to(self, limit: int) -> bytes:
        try:
            if self._compressor == _BZIP2:
                return bz2.BZ2Decompressor().decompress(self._data, limit)
            decoder = brotli.Decompressor()
            data: bytes = decoder.process(self._data, output_buffer_limit=limit)
        except (OSError, brotli.error):
            raise damaged(f"its {self._name} stream cannot be decompressed") from None
        if not decoder.is_finished():
            raise damaged(f"its {self._name} stream does not end where it should")
        return data


def split_patch(patch: memoryview) -> tuple[int, list[Stream]]:
    if len(patch) < _HEADER.size:
        raise damaged(f"it has {len(patch)} bytes, and its header alone needs {_HEADER.size}")
    magic, control_size, diff_size, size = _HEADER.unpack_from(patch)
    if not magic.startswith(MAGICS):
        raise PatchError(f"not a bsdiff patch: it starts with {magic!r}, not BSDIFF40 or BSDF2")
    if (control_size | diff_size | size) & SIGN:
        raise damaged("its header has a negative size")
    diff_start = _HEADER.size + control_size
    extra_start = diff_start + diff_size
    if extra_start > len(patch):
        raise damaged(f"it has {len(patch)} bytes, and its header asks for {extra_start} or more")
    compressors = magic[5:] if magic.startswith(b"BSDF2") else [_BZIP2] * 3
    return size, [
        Stream("control", compressors[0], patch[_HEADER.size : diff_start]),
        Stream("diff", compressors[1], patch[diff_start:extra_start]),
        Stream("extra", compressors[2], patch[extra_start:]),
    ]


def _check_control(control: bytes, size: int) -> tuple[bytes, int]:
    """Returns the triples that make `size` bytes, and how many bytes the diff stream gives."""
    whole_triples = memoryview(control)[: len(control) - len(control) % TRIPLE.size]
    made = diff_size = 0
    for count, (added, copied, _) in enumerate(TRIPLE.iter_unpack(whole_triples), 1):
        diff_size += added
        made += added + copied
        if made == size:
            return control[: count * TRIPLE.size], diff_size
        if made > size:
            fault = "is negative" if (added | copied) & SIGN else f"goes past its {size} bytes"
            raise damaged(f"control entry {count} {fault}")
    raise damaged(f"its control stream ends after {made} of {size} bytes of output")


def damaged(cause: str) -> PatchError:
    return PatchError(f"the bsdiff patch is damaged (Corrupt patch): {cause}")
