"""Patches for recovery, made only where they are smaller than the data they replace."""

import zlib
from typing import NamedTuple

from updater.errors import PatchError
from updater.patch.bsdiff import make_bsdiff
from updater.patch.imgdiff_maker import make_imgdiff
from updater.sizes import MIB

MAX_PATCHED_FILE_SIZE = 128 * MIB  # a patch is made, and applied, in memory

DEFLATE_HEADERS = (b"PK\x03\x04", b"\x1f\x8b\x08")


class Patch(NamedTuple):
    verb: str  # bsdiff or imgdiff
    data: bytes


def _has_deflate_streams(data: bytes) -> bool:
    return any(header in data for header in DEFLATE_HEADERS)


def make_patch(source: bytes, target: bytes) -> Patch:
    if _has_deflate_streams(source) and _has_deflate_streams(target):
        try:
            return Patch("imgdiff", make_imgdiff(source, target))
        except PatchError:
            pass  # this Python's zlib is not the one that phones have
    return Patch("bsdiff", make_bsdiff(source, target))


def worthwhile_patch(source: bytes, target: bytes) -> Patch | None:
    if not source or not target or max(len(source), len(target)) > MAX_PATCHED_FILE_SIZE:
        return None
    patch = make_patch(source, target)
    return patch if len(patch.data) < len(zlib.compress(target)) else None
