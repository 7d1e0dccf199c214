"""Makes patches for recovery, where they are smaller than the data that they replace."""

import zlib
from contextlib import suppress
from typing import NamedTuple

from updater.base.sizes import MIB
from updater.errors import PatchError
from updater.patch.bsdiff import make_bsdiff
from updater.patch.imgdiff_maker import make_imgdiff

MAX_PATCHED_FILE_SIZE = 128 * MIB  # a patch is made, and applied, in memory

DEFLATE_HEADERS = (b"PK\x03\x04", b"\x1f\x8b\x08")

_MAX_IMGDIFF_SIZE = 64 * MIB


class Patch(NamedTuple):
    verb: str  # bsdiff or imgdiff
    data: bytes


def make_patch(source: bytes, target: bytes) -> Patch:
    if _suits_imgdiff(source, target):
        with suppress(PatchError):  # this Python's zlib is not the one that phones have
            return Patch("imgdiff", make_imgdiff(source, target))
    return Patch("bsdiff", make_bsdiff(source, target))


def worthwhile_patch(source: bytes, target: bytes) -> Patch | None:
    from otatools.build.similarity import have_much_in_common  # numpy

    if not source or not target:
        return None
    if not _suits_imgdiff(source, target) and not have_much_in_common(source, target):
        return None
    patch = make_patch(source, target)
    return patch if len(patch.data) < len(zlib.compress(target)) else None


def _suits_imgdiff(source: bytes, target: bytes) -> bool:
    return all(
        len(data) <= _MAX_IMGDIFF_SIZE and any(header in data for header in DEFLATE_HEADERS)
        for data in (source, target)
    )
