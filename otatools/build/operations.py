"""The operations that make one partition of an A/B payload."""

import bz2
import hashlib
import lzma
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

from otatools.build.image import Image, split
from otatools.build.job import Job
from otatools.build.matching import TransferLimits, match_images
from updater.base.threads import ordered_map
from updater.block.ranges import Ranges
from updater.package.payload.manifest import OperationType
from updater.patch.bsdiff import make_bsdiff

_XZ_PRESET = 6
MINOR_VERSION_OF_BROTLI = 4  # also the first whose ZERO works

_CHUNK_BLOCKS = 512
_ARCHIVE_BLOCKS = 2048
_SURE_WIN = 500  # a patch this many times smaller than its data is not worth trying to beat


@dataclass(frozen=True)
class PlannedOperation:
    type: OperationType
    target: Ranges
    data: bytes = b""
    source: Ranges | None = None
    source_hash: bytes = b""


def full_operations(job: Job, name: str) -> Iterator[PlannedOperation]:
    """Only xz is tried: it nearly always wins, and a second compressor would double the time."""
    image = job.target.image(name)
    chunks = list(split(image.whole, _CHUNK_BLOCKS))
    return job.each(f"Compressing {name}", partial(_replacement, image), chunks)


def whole_image_operations(image: Image) -> Iterator[PlannedOperation]:
    """Works like `full_operations`, for an image that belongs to no build."""
    return ordered_map(partial(_replacement, image), split(image.whole, _CHUNK_BLOCKS))


def delta_operations(
    job: Job, name: str, old: Image, minor_version: int
) -> Iterator[PlannedOperation]:
    new, is_modern = job.target.image(name), minor_version >= MINOR_VERSION_OF_BROTLI
    matching = match_images(job, name, old, new, TransferLimits(_CHUNK_BLOCKS, _ARCHIVE_BLOCKS))
    work: list[partial[PlannedOperation]] = []
    for ranges in split(matching.zeros, _CHUNK_BLOCKS):
        work.append(partial(_zeros if is_modern else _smallest_replacement, new, ranges))
    work += [partial(_copy, old, one, one) for one in split(matching.unchanged, _CHUNK_BLOCKS)]
    work += [partial(_copy, old, pair.target, pair.source) for pair in matching.copies]
    work += [partial(_diff, new, p.target, old, p.source, is_modern) for p in matching.similar]
    work += [partial(_smallest_replacement, new, r) for r in split(matching.fresh, _CHUNK_BLOCKS)]
    work.sort(key=lambda task: task.args[1].runs[0])  # so that the device writes front to back
    return job.each(f"Comparing {name}", lambda task: task(), work)


def _zeros(_image: Image, target: Ranges) -> PlannedOperation:
    return PlannedOperation(OperationType.ZERO, target)


def _copy(old: Image, target: Ranges, source: Ranges) -> PlannedOperation:
    return PlannedOperation(
        OperationType.SOURCE_COPY, target, b"", source, old.digest("sha256", source)
    )


def _diff(
    new: Image, target: Ranges, old: Image, source: Ranges, use_brotli: bool
) -> PlannedOperation:
    before = old.read(source)
    patch = make_bsdiff(before, new.read(target), use_brotli)
    kind = OperationType.BROTLI_BSDIFF if use_brotli else OperationType.SOURCE_BSDIFF
    diff = PlannedOperation(kind, target, patch, source, hashlib.sha256(before).digest())
    if len(patch) * _SURE_WIN < target.size:
        return diff
    return min(_smallest_replacement(new, target), diff, key=lambda one: len(one.data))


def _smallest_replacement(image: Image, target: Ranges) -> PlannedOperation:
    bzipped = PlannedOperation(OperationType.REPLACE_BZ, target, bz2.compress(image.read(target)))
    return min(_replacement(image, target), bzipped, key=lambda one: len(one.data))


def _replacement(image: Image, target: Ranges) -> PlannedOperation:
    data = image.read(target)
    packed = _xz_of_zeros(len(data)) if data == bytes(len(data)) else _xz(data)
    if len(packed) < len(data):
        return PlannedOperation(OperationType.REPLACE_XZ, target, packed)
    return PlannedOperation(OperationType.REPLACE, target, data)


@lru_cache(maxsize=4)
def _xz_of_zeros(size: int) -> bytes:
    """A full payload may not use ZERO."""
    return _xz(bytes(size))


def _xz(data: bytes) -> bytes:
    # The device allocates the whole dictionary, and its decoder knows no CRC64.
    settings = {"id": lzma.FILTER_LZMA2, "preset": _XZ_PRESET, "dict_size": len(data)}
    return lzma.compress(data, check=lzma.CHECK_NONE, filters=[settings])
