"""Files compressed as EROFS stores them, and LZ4DIFF patches between two of them."""

import hashlib
from typing import NamedTuple

from updater.patch import liblz4, lz4diff
from updater.patch.bsdiff import make_bsdiff

BLOCK = 4096


class Compressed(NamedTuple):
    stored: bytes
    layout: dict


def compress(data, hc_level=9, zeros_first=True):
    """`hc_level` None is plain LZ4. What does not shrink is stored as it is."""
    pieces, blocks, offset = [], [], 0
    while offset < len(data):
        piece, taken = liblz4.releases()[0].fill(data, offset, len(data), BLOCK, hc_level)
        if taken <= BLOCK:
            piece = data[offset : offset + BLOCK]
            taken = len(piece)
        else:
            piece = piece.rjust(BLOCK, b"\0") if zeros_first else piece.ljust(BLOCK, b"\0")
        pieces.append(piece)
        blocks.append(
            {
                "expanded_offset": offset,
                "expanded_size": taken,
                "stored_size": len(piece),
                "sha256": hashlib.sha256(piece).digest(),
            }
        )
        offset += taken
    algorithm = {"type": lz4diff.LZ4HC, "level": hc_level} if hc_level else {"type": lz4diff.LZ4}
    layout = {"algorithm": algorithm, "blocks": blocks, "zeros_first": zeros_first}
    return Compressed(b"".join(pieces), layout)


def wrap(header, inner_patch, version=lz4diff.VERSION):
    encoded = header.SerializeToString()
    return lz4diff.PREFIX.pack(lz4diff.MAGIC, version, len(encoded)) + encoded + inner_patch


class Change:
    """An update of one file. Alter `header` or `inner_patch` before reading `patch`."""

    def __init__(self, old, new, **options):
        self.source, source_layout = compress(old, **options)
        self.target, target_layout = compress(new, **options)
        self.header = lz4diff.Lz4diffHeader(source=source_layout, target=target_layout)
        self.inner_patch = make_bsdiff(old, new, use_brotli=True)

    @property
    def patch(self):
        return wrap(self.header, self.inner_patch)
