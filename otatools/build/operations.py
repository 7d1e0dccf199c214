"""Makes the operations of one partition of an A/B payload."""

import bz2
import hashlib
import zlib
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

from otatools.build.budget import Budget
from otatools.build.engine_version import EngineVersion
from otatools.build.image import Image, digest_of, numbers_in, ranges_of, split
from otatools.build.job import Job
from otatools.build.matching import Matching, Pair
from otatools.build.payload_matching import CHUNK_BLOCKS, FilePair, PayloadMatcher
from otatools.build.stages import Stage, each
from otatools.build.xz import compress_xz
from updater.base.cores import core_count
from updater.base.sizes import MIB
from updater.base.source import BytesSource
from updater.block.ranges import BLOCK_SIZE, BlockSet, Ranges
from updater.package.payload.manifest import OperationType
from updater.patch.bsdiff_matches import Match

_SURE_WIN = 0.4  # of what a quick deflate gives: xz will not beat such a patch
_BYTES_FOR_EACH_CORE = 3 * MIB  # of the targets that are being patched


@dataclass(frozen=True)
class PlannedOperation:
    type: OperationType
    target: Ranges
    data: bytes = b""
    source: Ranges | None = None
    source_hash: bytes = b""
    matches: Sequence[Match] = ()


def full_operations(
    stage: Stage, name: str, image: Image, has_branch_filters: bool
) -> Iterator[PlannedOperation]:
    """Only xz is tried: it nearly always wins, and a second compressor would double the time."""
    replace = partial(_replacement, image, has_branch_filters)
    return each(stage, f"Compressing {name}", replace, list(split(image.whole, CHUNK_BLOCKS)))


def delta_operations(
    job: Job, name: str, engine: EngineVersion, left_out: Ranges
) -> Iterator[PlannedOperation]:
    """No operation writes the blocks of `left_out`. The partition itself need have no source."""
    old, new = job.source_image(name), job.target.image(name)
    if old:
        matching = PayloadMatcher(job, name, old, engine, left_out).run()
    else:
        zeros = BlockSet(new.zero_runs(new.whole))
        matching = Matching(Ranges(zeros), Ranges(), [], [], Ranges(zeros.outside(new.whole)))
    maker = _DeltaMaker(old or Image("no image", BytesSource(b"")), new, engine)
    work = [
        *((one, partial(maker.zeros, one)) for one in split(matching.zeros, CHUNK_BLOCKS)),
        *((pair.target, partial(maker.copy, pair)) for pair in _copies(matching)),
        *((pair.target, partial(maker.patch, pair)) for pair in matching.similar),
        *((one, partial(maker.replacement, one)) for one in split(matching.fresh, CHUNK_BLOCKS)),
    ]
    work.sort(key=lambda task: task[0].runs[0])  # so that the device writes front to back
    return job.each(f"Comparing {name}", lambda task: task[1](), work)


def _copies(matching: Matching) -> Iterator[Pair]:
    """Gathers all copies, in the target's order, as each operation costs a hash."""
    pairs = Pair(matching.unchanged, matching.unchanged), *matching.copies
    source_of = array("q", [-1]) * (max(pair.target.reach for pair in pairs) // BLOCK_SIZE)
    for pair in pairs:
        for target, source in zip(numbers_in(pair.target), numbers_in(pair.source), strict=True):
            source_of[target] = source
    copied = ranges_of(target for target, source in enumerate(source_of) if source >= 0)
    for targets in split(copied, CHUNK_BLOCKS):
        yield Pair(targets, ranges_of(source_of[target] for target in numbers_in(targets)))


class _DeltaMaker:
    def __init__(self, old: Image, new: Image, engine: EngineVersion) -> None:
        self._old, self._new, self._engine = old, new, engine
        self._budget = Budget(_BYTES_FOR_EACH_CORE * core_count())

    def zeros(self, target: Ranges) -> PlannedOperation:
        if self._engine.allows(OperationType.ZERO):
            return PlannedOperation(OperationType.ZERO, target)
        return self.replacement(target)

    def copy(self, pair: Pair) -> PlannedOperation:
        digest = digest_of("sha256", self._old.chunks(pair.source))
        return PlannedOperation(OperationType.SOURCE_COPY, pair.target, b"", pair.source, digest)

    def patch(self, pair: Pair) -> PlannedOperation:
        from otatools.build.differences import smallest_difference  # numpy

        if not pair.source:
            return self.replacement(pair.target)
        size = pair.new.size if isinstance(pair, FilePair) else pair.target.size
        with self._budget.holding(size):
            old, new = self._old.read(pair.source), self._new.read(pair.target)
            kind, patch, matches = smallest_difference(pair, old, new, self._engine)
            digest = hashlib.sha256(old).digest()
            diff = PlannedOperation(kind, pair.target, patch, pair.source, digest, matches)
            if len(patch) < len(zlib.compress(new, 1)) * _SURE_WIN:
                return diff
            return min(self.replacement(pair.target), diff, key=lambda one: len(one.data))

    def replacement(self, target: Ranges) -> PlannedOperation:
        packed = bz2.compress(self._new.read(target))
        bzipped = PlannedOperation(OperationType.REPLACE_BZ, target, packed)
        if not self._engine.allows(OperationType.REPLACE_XZ):
            return bzipped
        other = _replacement(self._new, self._engine.has_branch_filters, target)
        return min(other, bzipped, key=lambda one: len(one.data))


def _replacement(image: Image, has_branch_filters: bool, target: Ranges) -> PlannedOperation:
    data = image.read(target)
    is_blank = data == bytes(len(data))
    packed = _xz_of_zeros(len(data)) if is_blank else compress_xz(data, has_branch_filters)
    if len(packed) < len(data):
        return PlannedOperation(OperationType.REPLACE_XZ, target, packed)
    return PlannedOperation(OperationType.REPLACE, target, data)


@lru_cache(maxsize=4)
def _xz_of_zeros(size: int) -> bytes:
    """A full payload may not use ZERO."""
    return compress_xz(bytes(size), has_branch_filters=False)
