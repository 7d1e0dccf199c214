"""Partition images that carry a hash tree and FEC, laid out as Android's build tools do."""

import hashlib
import struct

from updater.patch.fec import Fec
from updater.patch.hash_tree import HashTree, reader

BLOCK = 4096
SALT = bytes(range(1, 21))


def parity_of(data, roots=2):
    return b"".join(piece for _, piece in Fec(len(data), roots).pieces(reader(data)))


def avb_image(data, algorithm="sha256", roots=2):
    """The data, its tree, the parity, vbmeta, and a last block that ends with the footer."""
    shape = HashTree(len(data), algorithm, SALT)
    tree = shape.build(reader(data))
    root = shape.root_hash(tree)
    parity = parity_of(data + tree, roots) if roots else b""
    hashtree = struct.pack(">IQQQII", 1, len(data), len(data), len(tree), BLOCK, BLOCK)
    hashtree += struct.pack(">IQQ", roots, len(data) + len(tree), len(parity))
    hashtree += struct.pack(">32sIIII60x", algorithm.encode(), 6, len(SALT), len(root), 0)
    a_property = struct.pack(">QQ", 1, 1) + b"k\0v\0"
    descriptors = _descriptor(0, a_property) + _descriptor(1, hashtree + b"system" + SALT + root)
    header = struct.pack(">4sIIQQI64xQQ", b"AVB0", 1, 0, 64, 512, 0, 0, len(descriptors))
    vbmeta = header.ljust(256, b"\0") + bytes(64) + descriptors.ljust(512, b"\0")
    image = data + tree + parity
    footer = struct.pack(">4sIIQQQ28x", b"AVBf", 1, 0, len(data), len(image), len(vbmeta))
    return image + vbmeta.ljust(BLOCK, b"\0") + footer.rjust(BLOCK, b"\0")


def pre_avb_image(data, metadata_first=False):
    """The data, its tree and 32 KiB of metadata, the parity, and a block with the FEC headers."""
    shape = HashTree(len(data), "sha256", SALT)
    tree = shape.build(reader(data))
    blocks = len(data) // BLOCK
    table = (
        f"1 /dev/block/system /dev/block/system 4096 4096 {blocks} {blocks + 8 * metadata_first} "
        f"sha256 {shape.root_hash(tree).hex()} {SALT.hex()}"
    ).encode()
    metadata = (struct.pack("<II256xI", 0xB001B001, 0, len(table)) + table).ljust(8 * BLOCK, b"\0")
    covered = data + (metadata + tree if metadata_first else tree + metadata)
    parity = parity_of(covered)
    header = struct.pack("<IIIIIQ", 0xFECFECFE, 0, 60, 2, len(parity), len(covered))
    header += hashlib.sha256(parity).digest()
    return covered + parity + header + header.rjust(BLOCK - len(header), b"\0")


def _descriptor(tag, body):
    body += bytes(-len(body) % 8)
    return struct.pack(">QQ", tag, len(body)) + body
