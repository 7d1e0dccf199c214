"""Makes IMGDIFF2 patches.

A deflate stream of the target becomes a deflate chunk if it changed, has a counterpart in the
source, and classic zlib reproduces it. All that lies between such streams is searched for in the
source at once, since indexing the source is the slow part, and the matches are then dealt out to
one normal chunk for each gap. Any chunk is stored raw where that is smaller.
"""

from collections import defaultdict
from typing import NamedTuple

from updater.errors import PatchError
from updater.patch.bsdiff import Buffer, encode_bsdiff, make_bsdiff
from updater.patch.bsdiff_matches import Match, match_pieces
from updater.patch.deflate import Settings, deflate, inflate
from updater.patch.deflate_streams import DeflateStream, find_streams
from updater.patch.imgdiff import (
    EXPANSION,
    HEADER,
    MAX_EXPANDED_SIZE,
    SLICE,
    WORD,
    ChunkType,
    apply_imgdiff,
)

# The settings Android's own imgdiff writes, so the ones every device is known to reproduce.
_SETTINGS = (Settings(6), Settings(9))
_SMALLEST_PATCHED_GAP = 160


class _Chunk(NamedTuple):
    kind: ChunkType
    data: bytes  # of a raw chunk, or the bsdiff patch of any other
    source_start: int = 0
    source_end: int = 0
    expansion: bytes = b""

    @property
    def record_size(self) -> int:
        if self.kind == ChunkType.RAW:
            return 2 * WORD.size + len(self.data)
        return WORD.size + SLICE.size + len(self.expansion)


def make_imgdiff(source: Buffer, target: Buffer) -> bytes:
    """Makes and checks a patch between any two files. It pays for zips and boot images."""
    source, target = bytes(source), bytes(target)
    deflated, gaps = [], []
    position = 0
    for old, new in _pairs(source, target):
        if chunk := _deflate_chunk(source, old, _stored(target, new)):
            deflated.append(chunk)
            gaps.append(target[position : new.start])
            position = new.end
    gaps.append(target[position:])
    chunks = []
    for index, (gap, matches) in enumerate(zip(gaps, match_pieces(source, gaps), strict=True)):
        if gap:
            chunks.append(_gap_chunk(source, gap, matches))
        chunks += deflated[index : index + 1]
    patch = _serialize(chunks)
    if apply_imgdiff(source, patch, len(target)) != target:
        raise PatchError("the imgdiff patch that was made does not give its target")
    return patch


def _pairs(source: bytes, target: bytes) -> list[tuple[DeflateStream, DeflateStream]]:
    """Returns each changed stream of the target, in order, after its counterpart in the source."""
    old_streams = _streams_by_name(source)
    pairs: list[tuple[DeflateStream, DeflateStream]] = []
    for name, new in _streams_by_name(target).items():
        old = old_streams[name]
        if len(old) == len(new):
            pairs += zip(old, new, strict=True)
        elif old:
            pairs += [(_nearest_in_size(old, stream), stream) for stream in new]
    changed = (pair for pair in pairs if _stored(source, pair[0]) != _stored(target, pair[1]))
    return sorted(changed, key=lambda pair: pair[1].start)


def _streams_by_name(data: bytes) -> defaultdict[bytes, list[DeflateStream]]:
    by_name = defaultdict(list)
    for stream in find_streams(data, MAX_EXPANDED_SIZE):
        by_name[stream.name].append(stream)
    return by_name


def _nearest_in_size(streams: list[DeflateStream], wanted: DeflateStream) -> DeflateStream:
    return min(streams, key=lambda stream: abs(stream.expanded_size - wanted.expanded_size))


def _stored(data: bytes, stream: DeflateStream) -> bytes:
    return data[stream.start : stream.end]


def _deflate_chunk(source: bytes, old: DeflateStream, stored: bytes) -> _Chunk | None:
    after, _ = inflate(stored, MAX_EXPANDED_SIZE)
    settings = next((found for found in _SETTINGS if deflate(after, found) == stored), None)
    if settings is None:
        return None
    before, _ = inflate(_stored(source, old), old.expanded_size)
    expansion = EXPANSION.pack(len(before), len(after), *settings)
    chunk = _Chunk(ChunkType.DEFLATE, make_bsdiff(before, after), old.start, old.end, expansion)
    return chunk if chunk.record_size + len(chunk.data) < len(stored) else None


def _gap_chunk(source: bytes, gap: bytes, matches: list[Match]) -> _Chunk:
    raw = _Chunk(ChunkType.RAW, gap)
    if len(gap) < _SMALLEST_PATCHED_GAP:
        return raw
    start = min((match.source for match in matches), default=0)
    end = max((match.source_end for match in matches), default=0)
    shifted = [match._replace(source=match.source - start) for match in matches]
    patch = encode_bsdiff(memoryview(source)[start:end], gap, shifted)
    normal = _Chunk(ChunkType.NORMAL, patch, start, end)
    return normal if normal.record_size + len(patch) < raw.record_size else raw


def _serialize(chunks: list[_Chunk]) -> bytes:
    records, patches = bytearray(HEADER.pack(b"IMGDIFF2", len(chunks))), bytearray()
    patches_start = HEADER.size + sum(chunk.record_size for chunk in chunks)
    for chunk in chunks:
        records += WORD.pack(chunk.kind)
        if chunk.kind == ChunkType.RAW:
            records += WORD.pack(len(chunk.data)) + chunk.data
        else:
            size = chunk.source_end - chunk.source_start
            records += SLICE.pack(chunk.source_start, size, patches_start + len(patches))
            records += chunk.expansion
            patches += chunk.data
    return bytes(records + patches)
