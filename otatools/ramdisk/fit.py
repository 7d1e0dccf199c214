"""Packs U-Boot's Flattened Image Tree, a device tree that holds a kernel and its ramdisk."""

import hashlib

from otatools.device_tree import Node, flatten
from updater.package.kind import HEAD_SIZE, FileKind, file_kind

_CONFIGURATION = "conf-1"  # as mkimage names it


def pack_fit(
    kernel: bytes, ramdisk: bytes, device_tree: bytes | None, cpu: str, load_address: int
) -> bytes:
    """`cpu` is U-Boot's name for it. The kernel is copied to `load_address` and started there."""
    address = load_address.to_bytes(4 if load_address < 1 << 32 else 8)
    packing = "gzip" if file_kind(kernel[:HEAD_SIZE]) is FileKind.GZIP else "none"
    images = {
        "kernel": _image("kernel", kernel, cpu, compression=packing, load=address, entry=address),
        "ramdisk": _image("ramdisk", ramdisk, cpu),  # it is the kernel that unpacks it
    }
    if device_tree is not None:
        images["fdt"] = _image("flat_dt", device_tree, cpu)
    configuration = {"description": "recovery", **{name: name for name in images}}
    return flatten(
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
