"""Finds where a partition keeps its hash tree and its FEC, from its own last blocks.

With AVB, a footer points to a vbmeta structure that has a hashtree descriptor. Before AVB, the last
block is a header for the FEC, which covers all that precedes it: the data, then the tree and 32 KiB
of metadata, in either order, with a dm-verity table in text. No signature is checked here: a repair
only restores what the partition says it held.
"""

import struct
from bisect import bisect_left
from contextlib import suppress
from typing import NamedTuple

from updater.base.sizes import KIB
from updater.errors import PatchError
from updater.patch.fec import Fec
from updater.patch.hash_tree import HashTree, Read, read_exactly

BLOCK_SIZE = 4096
METADATA_SIZE = 32 * KIB
MAX_VBMETA_SIZE = 64 * KIB

_AVB_FOOTER = struct.Struct(">4s16xQQ28x")
_VBMETA_HEADER = struct.Struct(">4s8xQ76xQQ144x")
_DESCRIPTOR = struct.Struct(">QQ")
_HASHTREE_TAG = 1
_HASHTREE = struct.Struct(">4xQQ8xIIIQ8x32sIII64x")
_FEC_HEADER = struct.Struct("<IIIIIQ32x")
_FEC_MAGIC = 0xFECFECFE
_METADATA_HEADER = struct.Struct("<4sI256xI")
_METADATA_MAGICS = (b"\x01\xb0\x01\xb0", b"VOFF")  # The second is left by `adb disable-verity`.


class Verity(NamedTuple):
    """Describes a tree over the start of a partition, and any FEC, as they are stated."""

    tree: HashTree
    tree_offset: int
    root_hash: bytes
    fec: Fec | None


def find_verity(read: Read, size: int) -> Verity | None:
    """Returns what a partition of either age says of its tree, or None if that is of no use."""
    with suppress(PatchError):
        if described := read_avb(read, size):
            return described
        fec = read_fec_header(read, size)
        for offset in metadata_offsets(fec):
            if found := parse_metadata(read_exactly(read, offset, METADATA_SIZE), fec):
                return found
    return None


def read_avb(read: Read, size: int) -> Verity | None:
    """Returns what the AVB footer describes, or None if there is no footer."""
    magic, offset, length = _AVB_FOOTER.unpack(
        read_exactly(read, size - _AVB_FOOTER.size, _AVB_FOOTER.size)
    )
    if magic != b"AVBf":
        return None
    if length > MAX_VBMETA_SIZE or offset + length > size:
        raise unusable(f"the AVB footer points to {length} bytes at offset {offset}")
    try:
        described = _parse_hashtree(_hashtree_descriptor(read_exactly(read, offset, length)))
    except struct.error:
        raise unusable("the vbmeta structure is cut short") from None
    if described.fec:
        _check_parity_fits(described.fec, size)
    return described


def read_fec_header(read: Read, size: int) -> Fec:
    """Returns the FEC of a partition from before AVB. Its last block has a header at each end."""
    for offset in size - BLOCK_SIZE, size - _FEC_HEADER.size:
        header = _FEC_HEADER.unpack(read_exactly(read, offset, _FEC_HEADER.size))
        roots, fec_size, data_size = header[3:]
        if header[:3] != (_FEC_MAGIC, 0, _FEC_HEADER.size):
            continue
        try:
            fec = Fec(data_size, roots)
            _check_parity_fits(fec, size)
        except PatchError:
            continue
        if fec.size == fec_size:
            return fec
    raise unusable("the partition ends with neither an AVB footer nor a valid FEC header")


def metadata_offsets(fec: Fec) -> list[int]:
    """Says where the metadata may be: after the tree or, in older images, before it."""
    last = fec.data_size - METADATA_SIZE
    if last <= 0:
        return []
    sizes = range(BLOCK_SIZE, last + 1, BLOCK_SIZE)
    return [last, sizes[bisect_left(sizes, last, key=lambda size: size + HashTree(size).size)]]


def parse_metadata(metadata: bytes, fec: Fec) -> Verity | None:
    """Returns what a dm-verity metadata area describes, or None if it is not one."""
    magic, version, length = _METADATA_HEADER.unpack_from(metadata)
    if magic not in _METADATA_MAGICS or version != 0:
        return None
    try:
        table = metadata[_METADATA_HEADER.size :][:length].decode("ascii").split(" ")
        _, _, _, _, _, data_blocks, tree_block, algorithm, root_hash, salt = table[:10]
        tree = HashTree(int(data_blocks) * BLOCK_SIZE, algorithm, bytes.fromhex(salt))
        return Verity(tree, int(tree_block) * BLOCK_SIZE, bytes.fromhex(root_hash), fec)
    except (ValueError, PatchError):
        return None


def unusable(cause: str) -> PatchError:
    return PatchError(f"unable to use metadata to correct errors: {cause}")


def _hashtree_descriptor(vbmeta: bytes) -> bytes:
    magic, authentication_size, offset, size = _VBMETA_HEADER.unpack_from(vbmeta)
    if magic != b"AVB0":
        raise unusable("the AVB footer does not point to a vbmeta structure")
    rest = vbmeta[_VBMETA_HEADER.size + authentication_size + offset :][:size]
    while rest:
        tag, length = _DESCRIPTOR.unpack_from(rest)
        if tag == _HASHTREE_TAG:
            return rest[_DESCRIPTOR.size :][:length]
        rest = rest[_DESCRIPTOR.size + length :]
    raise unusable("the partition's vbmeta has no hashtree descriptor")


def _parse_hashtree(descriptor: bytes) -> Verity:
    fields = _HASHTREE.unpack_from(descriptor)
    data_size, tree_offset, data_block_size, hash_block_size, roots, fec_offset = fields[:6]
    algorithm, name_size, salt_size, root_size = fields[6:]
    if data_block_size != BLOCK_SIZE or hash_block_size != BLOCK_SIZE:
        raise unusable(f"its hash tree does not have blocks of {BLOCK_SIZE} bytes")
    salt, root_hash = struct.unpack_from(
        f"{name_size}x{salt_size}s{root_size}s", descriptor, _HASHTREE.size
    )
    tree = HashTree(data_size, algorithm.rstrip(b"\0").decode("latin-1"), salt)
    return Verity(tree, tree_offset, root_hash, Fec(fec_offset, roots) if roots else None)


def _check_parity_fits(fec: Fec, size: int) -> None:
    if fec.data_size + fec.size > size:
        raise unusable(f"the FEC would end at {fec.data_size + fec.size}, past {size} bytes")
