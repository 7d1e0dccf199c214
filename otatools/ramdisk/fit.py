"""U-Boot's Flattened Image Tree: a kernel, a ramdisk and perhaps a device tree, in a device tree.

The format of that outer tree is a header, an empty table of reserved memory, the nodes with their
properties, and the properties' names. Every number is big-endian.
"""

import hashlib
import struct
from collections.abc import Iterator, Mapping

DEVICE_TREE_MAGIC = b"\xd0\x0d\xfe\xed"
GZIP_MAGIC = b"\x1f\x8b"

_HEADER = struct.Struct(">4s9I")
_CONFIGURATION = "conf-1"  # as mkimage names it
_NO_RESERVATIONS = bytes(16)
_VERSION, _COMPATIBLE_VERSION = 17, 16
_BEGIN_NODE, _END_NODE, _PROPERTY, _END = (number.to_bytes(4) for number in (1, 2, 3, 9))

Node = Mapping[str, "str | bytes | Node"]  # properties come before subnodes


def pack_fit(
    kernel: bytes, ramdisk: bytes, device_tree: bytes | None, cpu: str, load_address: int
) -> bytes:
    """`cpu` is U-Boot's name for it. The kernel is copied to `load_address` and started there."""
    address = load_address.to_bytes(4 if load_address < 1 << 32 else 8)
    packing = "gzip" if kernel.startswith(GZIP_MAGIC) else "none"
    images = {
        "kernel": _image("kernel", kernel, cpu, compression=packing, load=address, entry=address),
        "ramdisk": _image("ramdisk", ramdisk, cpu),  # it is the kernel that unpacks it
    }
    if device_tree is not None:
        images["fdt"] = _image("flat_dt", device_tree, cpu)
    configuration = {"description": "recovery", **{name: name for name in images}}
    return _flatten(
        {
            "description": "recovery",
            "timestamp": bytes(4),
            "#address-cells": (len(address) // 4).to_bytes(4),
            "images": images,
            "configurations": {"default": _CONFIGURATION, _CONFIGURATION: configuration},
        }
    )


def _image(kind: str, data: bytes, cpu: str, **more: str | bytes) -> Node:
    return {
        "description": kind,
        "data": data,
        "type": kind,
        "arch": cpu,
        "os": "linux",
        "compression": "none",
        **more,
        "hash": {"algo": "sha256", "value": hashlib.sha256(data).digest()},
    }


def _flatten(root: Node) -> bytes:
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
