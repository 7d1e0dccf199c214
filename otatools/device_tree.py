"""Writes a flattened device tree, as a kernel and U-Boot read it.

It has a header, an empty table of reserved memory, the nodes with their properties, and the
properties' names. Every number is big-endian.
"""

import struct
from collections.abc import Iterator, Mapping

DEVICE_TREE_MAGIC = b"\xd0\x0d\xfe\xed"

_HEADER = struct.Struct(">4s9I")
_NO_RESERVATIONS = bytes(16)
_VERSION, _COMPATIBLE_VERSION = 17, 16
_BEGIN_NODE, _END_NODE, _PROPERTY, _END = (number.to_bytes(4) for number in (1, 2, 3, 9))

Node = Mapping[str, "str | bytes | Node"]  # properties come before subnodes


def flatten(root: Node) -> bytes:
    names = bytearray()
    nodes = b"".join(piece + bytes(-len(piece) % 4) for piece in _pieces("", root, names)) + _END
    nodes_at = _HEADER.size + len(_NO_RESERVATIONS)
    names_at = nodes_at + len(nodes)
    places = names_at + len(names), nodes_at, names_at, _HEADER.size
    versions, boot_cpu = (_VERSION, _COMPATIBLE_VERSION), 0
    header = _HEADER.pack(DEVICE_TREE_MAGIC, *places, *versions, boot_cpu, len(names), len(nodes))
    return b"".join([header, _NO_RESERVATIONS, nodes, names])


def _pieces(name: str, node: Node, names: bytearray) -> Iterator[bytes]:
    yield _BEGIN_NODE + name.encode() + b"\0"
    for key, value in node.items():
        if isinstance(value, str | bytes):
            data = value.encode() + b"\0" if isinstance(value, str) else value
            yield _PROPERTY + struct.pack(">2I", len(data), len(names))
            yield data
            names += key.encode() + b"\0"
        else:
            yield from _pieces(key, value, names)
    yield _END_NODE
