"""Sizes as people write and read them."""

import re

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
SECTOR_SIZE = 512  # the kernel counts in these, whatever a disk's own are
_UNITS = {"": 1, "K": KIB, "M": MIB, "G": GIB, "T": TIB}
_SIZE = re.compile(r"(\d{1,20})\s*(?:([KMGT])(?:I?B)?|B)?", re.ASCII)


def parse_size(text: str) -> int:
    match = _SIZE.fullmatch(text.strip().upper())
    if not match:
        raise ValueError(f"{text!r} is not a size: give bytes, or a whole number with K, M or G")
    return int(match[1]) * _UNITS[match[2] or ""]


def format_size(size: int) -> str:
    for unit, name in (TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB"):
        if size >= unit:
            return f"{size / unit:.1f}".removesuffix(".0") + f" {name}"
    return f"{size} bytes"


def round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
