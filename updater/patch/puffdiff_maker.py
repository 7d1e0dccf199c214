"""Makes PUFFDIFF patches. puffdiff.py describes the format.

Each deflate block is an extent of its own, as in Android's patches. A device puffs a whole extent
for any read from it and caches only 5 MiB, so a long one would cost it much time and memory.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from updater.patch.bsdiff import encode_bsdiff
from updater.patch.bsdiff_matches import Match, find_matches
from updater.patch.contents import DeflateBlock
from updater.patch.patch_headers_pb2 import PuffdiffHeader
from updater.patch.puffdiff import MAGIC, MAX_EXPANSION, bytes_between, huff, puff, puff_file

_VERSION = 1
_LEAST_MATCHED = 1 / 8  # of a block; with less, its puff compresses worse than deflate did
_WORTH_A_SEARCH = 1 / 16  # of what is left unmatched


class _Puffed(NamedTuple):
    block: DeflateBlock
    size: int


def make_puffdiff(
    source: bytes,
    target: bytes,
    source_blocks: Sequence[DeflateBlock],
    target_blocks: Sequence[DeflateBlock],
) -> bytes | None:
    """Puffs those blocks, which are in order. Returns None if that gains nothing."""
    old, new = _reversible(source, source_blocks), _reversible(target, target_blocks)
    if not old or not new:
        return None
    header = PuffdiffHeader(
        version=_VERSION, src=_describe(old, len(source)), dst=_describe(new, len(target))
    )
    before, after = puff_file(source, header.src), puff_file(target, header.dst)
    matches = find_matches(before, after)
    matched = _matched_sizes(header.dst, matches)
    useful = [one for one, n in zip(new, matched, strict=True) if n >= one.size * _LEAST_MATCHED]
    if not useful:
        return None
    wasted = sum(one.size for one in new) - sum(one.size for one in useful)
    if wasted > (len(after) - sum(match.size for match in matches)) * _WORTH_A_SEARCH:
        header.dst.CopyFrom(_describe(useful, len(target)))
        after = puff_file(target, header.dst)
        matches = find_matches(before, after)
    encoded = header.SerializeToString()
    return MAGIC + len(encoded).to_bytes(4) + encoded + encode_bsdiff(before, after, matches, True)


def _reversible(data: bytes, blocks: Sequence[DeflateBlock]) -> list[_Puffed]:
    """Keeps the blocks that come back bit for bit. Puffin misreads the end of a few."""
    kept = []
    for block in blocks:
        stored, skip = data[block.start // 8 : (block.end + 7) // 8], block.start % 8
        try:
            puffed = puff(stored, skip, (MAX_EXPANSION - 1) * len(stored))
            again = huff(puffed, skip, len(stored))
        except ValueError:
            continue
        own_bits = ((1 << block.end - block.start) - 1) << skip
        same = int.from_bytes(again, "little") == int.from_bytes(stored, "little") & own_bits
        if same and len(again) == len(stored):
            kept.append(_Puffed(block, len(puffed)))
    return kept


def _describe(blocks: Sequence[_Puffed], size: int) -> PuffdiffHeader.Stream:
    stream = PuffdiffHeader.Stream()
    bit = byte = 0
    for (start, end, _), puff_size in blocks:
        byte += bytes_between(bit, start)
        stream.deflates.add(offset=start, length=end - start)
        stream.puffs.add(offset=8 * byte, length=8 * puff_size)
        bit, byte = end, byte + puff_size
    stream.puff_length = byte + size - bit // 8
    return stream


def _matched_sizes(stream: PuffdiffHeader.Stream, matches: Sequence[Match]) -> list[int]:
    """Says how many bytes of each puff the matches cover."""
    starts = [match.target for match in matches]
    totals = list(accumulate((match.size for match in matches), initial=0))

    def before(offset: int) -> int:
        count = bisect_left(starts, offset)
        return totals[count] - (max(matches[count - 1].target_end - offset, 0) if count else 0)

    return [before((p.offset + p.length) // 8) - before(p.offset // 8) for p in stream.puffs]
