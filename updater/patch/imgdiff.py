"""Applies imgdiff patches, which use bsdiff inside the deflate streams of zips and boot images.

The target is a sequence of chunks, listed at the start of the patch. A raw chunk is stored in the
list. A normal one is a bsdiff of a slice of the source. A deflate one inflates its slice, patches
that and deflates the result. IMGDIFF1 had gzip chunks instead: the same, inside a stored header
and trailer. The bsdiff patches follow the list, which has their offsets but not their sizes.
"""

import struct
from bisect import bisect_right
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from updater.base.sizes import GIB
from updater.errors import PatchError
from updater.patch import bsdiff
from updater.patch.bsdiff import MAX_OUTPUT, Buffer, apply_bsdiff, check_output_size
from updater.patch.deflate import Settings, deflate, inflate

MAX_CHUNKS = 1 << 20
MAX_EXPANDED_SIZE = GIB

MAGICS = (b"IMGDIFF1", b"IMGDIFF2")
HEADER = struct.Struct("<8sI")
WORD = struct.Struct("<I")
SLICE = struct.Struct("<QQQ")  # Start and size in the source; offset of the bsdiff patch.
EXPANSION = struct.Struct("<QQ5i")  # Expanded sizes of source and target; zlib's settings.

_GZIP_TRAILER_SIZE = 8
_BONUS_CHUNK = 1  # In a boot image, the first gzip stream.
_BEST_DEFLATE_RATIO = 1032


class ChunkType(IntEnum):
    NORMAL = 0
    GZIP = 1
    DEFLATE = 2
    RAW = 3


@dataclass(slots=True)
class _Expansion:
    source_size: int
    target_size: int
    settings: Settings
    gzip_header: bytes = b""
    gzip_trailer: bytes = b""


@dataclass(slots=True)
class _PatchedChunk:
    source_start: int
    source_size: int
    patch_offset: int
    expansion: _Expansion | None = None


def apply_any(
    source: Buffer, patch: Buffer, max_size: int = MAX_OUTPUT, bonus: Buffer = b""
) -> bytes:
    """Applies a bsdiff or an imgdiff patch, whichever its first bytes say it is."""
    magic = bytes(patch[:8])
    if magic in MAGICS:
        return apply_imgdiff(source, patch, max_size, bonus)
    if magic.startswith(bsdiff.MAGICS):
        return apply_bsdiff(source, patch, max_size)
    raise PatchError(
        f"Unknown patch file format: it starts with {magic!r}, not BSDIFF40, BSDF2 or IMGDIFF2"
    )


def apply_imgdiff(
    source: Buffer, patch: Buffer, max_size: int = MAX_OUTPUT, bonus: Buffer = b""
) -> bytes:
    """Returns the target. `bonus` is the data that a recovery-from-boot patch was made with."""
    source, patch = memoryview(source), memoryview(patch)
    chunks = _read_chunks(_Reader(patch))
    offsets = sorted(chunk.patch_offset for chunk in chunks if isinstance(chunk, _PatchedChunk))
    output = []
    made = 0
    for index, chunk in enumerate(chunks):
        if isinstance(chunk, _PatchedChunk):
            following = bisect_right(offsets, chunk.patch_offset)
            end = offsets[following] if following < len(offsets) else len(patch)
            inner_patch = patch[chunk.patch_offset : end]
            its_bonus = bonus if index == _BONUS_CHUNK else b""
            try:
                chunk = _apply_chunk(source, chunk, inner_patch, max_size - made, its_bonus)
            except PatchError as error:
                raise PatchError(f"chunk {index} of the imgdiff patch: {error}") from None
        output.append(chunk)
        made += len(chunk)
        check_output_size("imgdiff", made, max_size)
    return b"".join(output)


def _apply_chunk(
    source: memoryview, chunk: _PatchedChunk, patch: memoryview, room: int, bonus: Buffer
) -> bytes:
    end = chunk.source_start + chunk.source_size
    if end > len(source):
        raise PatchError(f"source data too short: it has {len(source)} bytes, {end} are needed")
    old = source[chunk.source_start : end]
    expansion = chunk.expansion
    if expansion is None:
        return apply_bsdiff(old, patch, room)
    limit = min(MAX_EXPANDED_SIZE, room * _BEST_DEFLATE_RATIO)
    check_output_size("bsdiff", expansion.target_size, limit)
    new = apply_bsdiff(_expand(old, expansion, bonus), patch, expansion.target_size)
    if len(new) != expansion.target_size:
        raise PatchError(f"it expands to {len(new)} bytes instead of {expansion.target_size}")
    return expansion.gzip_header + deflate(new, expansion.settings) + expansion.gzip_trailer


def _expand(old: memoryview, expansion: _Expansion, bonus: Buffer) -> bytes:
    size = expansion.source_size
    if size > MAX_EXPANDED_SIZE:
        raise PatchError(f"its source expands to {size} bytes; the limit is {MAX_EXPANDED_SIZE}")
    if size == 0:
        return b""
    try:
        expanded, _ = inflate(old[len(expansion.gzip_header) :], size)
    except PatchError as error:
        raise PatchError(f"the source is not what the patch was made from: {error}") from None
    if len(expanded) + len(bonus) != size:
        raise PatchError(
            f"the source inflates to {len(expanded)} bytes and the bonus data has {len(bonus)}, "
            f"but the patch was made from {size} in all"
        )
    return expanded + bonus


class _Reader:
    def __init__(self, patch: memoryview) -> None:
        self._rest = patch

    def take(self, size: int) -> bytes:
        if size > len(self._rest):
            raise _damaged("its list of chunks is cut short")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return bytes(taken)

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def take_sized(self) -> bytes:
        return self.take(*self.unpack(WORD))


def _read_chunks(reader: _Reader) -> list[bytes | _PatchedChunk]:
    magic, count = reader.unpack(HEADER)
    if magic not in MAGICS:
        raise PatchError(f"not an imgdiff patch: it starts with {magic!r}, not IMGDIFF2")
    if count > MAX_CHUNKS:
        raise _damaged(f"it claims {count} chunks; the limit is {MAX_CHUNKS}")
    return [_read_chunk(reader, index) for index in range(count)]


def _read_chunk(reader: _Reader, index: int) -> bytes | _PatchedChunk:
    (kind,) = reader.unpack(WORD)
    if kind > max(ChunkType):
        raise _damaged(f"patch chunk {index} is unknown type {kind}")
    if kind == ChunkType.RAW:
        return reader.take_sized()
    chunk = _PatchedChunk(*reader.unpack(SLICE))
    if kind != ChunkType.NORMAL:
        source_size, target_size, *settings = reader.unpack(EXPANSION)
        chunk.expansion = _Expansion(source_size, target_size, Settings(*settings))
        if kind == ChunkType.GZIP:
            chunk.expansion.gzip_header = reader.take_sized()
            chunk.expansion.gzip_trailer = reader.take(_GZIP_TRAILER_SIZE)
    return chunk


def _damaged(cause: str) -> PatchError:
    return PatchError(f"the imgdiff patch is damaged: {cause}")
