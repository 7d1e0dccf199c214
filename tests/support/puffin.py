"""Makes PUFFDIFF patches, given where the deflate streams of two files are."""

import io
import struct
import zipfile

from updater.patch.bsdiff import make_bsdiff
from updater.patch.puffdiff import MAGIC, MAX_EXPANSION, PuffdiffHeader, puff


def make_zip(files, level=6):
    """The zip, and the first bit and the bit count of each deflate stream in it."""
    buffer, extents = io.BytesIO(), []
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED, level)
            extents.append((8 * (buffer.tell() - entry.compress_size), 8 * entry.compress_size))
    return buffer.getvalue(), extents


def puff_file(data, extents):
    """The puffed file, and its description for the patch's header."""
    puffed, puffs, bit = bytearray(), [], 0
    for start, length in [*extents, (8 * len(data), 0)]:
        if start > bit:
            between = bytearray(data[bit // 8 : -(-start // 8)])
            between[-1] %= 1 << (start % 8 or 8)
            between[0] >>= bit % 8
            puffed += between
        if length:
            bit = start + length
            covering = data[start // 8 : -(-bit // 8)]
            piece = puff(covering, start % 8, MAX_EXPANSION * len(covering))
            puffs.append({"offset": 8 * len(puffed), "length": 8 * len(piece)})
            puffed += piece
    deflates = [{"offset": start, "length": length} for start, length in extents]
    return bytes(puffed), {"deflates": deflates, "puffs": puffs, "puff_length": len(puffed)}


def wrap(header, inner):
    encoded = header.SerializeToString()
    return MAGIC + struct.pack(">I", len(encoded)) + encoded + inner


def puffdiff_parts(old, new, diff=make_bsdiff, inner_type=0):
    """The header and the inner patch. `old` and `new` are each a file and its extents."""
    (old_puffed, source), (new_puffed, target) = puff_file(*old), puff_file(*new)
    header = PuffdiffHeader(version=1, src=source, dst=target, type=inner_type)
    return header, diff(old_puffed, new_puffed)
