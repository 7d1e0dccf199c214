"""Finds the smallest patch between two sets of blocks that the device's engine can apply."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from otatools.build.engine_version import PUFFDIFF, EngineVersion
from otatools.build.errors import BuildError
from otatools.build.matching import Pair
from otatools.build.payload_matching import FilePair
from updater.base.sizes import KIB
from updater.engine.produce import patcher
from updater.errors import PatchError
from updater.package.payload.manifest import OperationType
from updater.patch import lz4diff
from updater.patch.bsdiff import encode_bsdiff
from updater.patch.bsdiff_matches import Match, find_matches
from updater.patch.lz4diff_maker import Lz4File, choose_encoder, make_lz4diff
from updater.patch.puffdiff_maker import make_puffdiff
from updater.patch.zucchini.maker import make_zucchini

_ALWAYS_COMPARED = 512 * KIB  # a larger target gets bsdiff only if nothing else does well
_DOES_WELL = 1 / 2


class Difference(NamedTuple):
    type: OperationType
    patch: bytes
    matches: Sequence[Match] = ()  # if they are between the blocks as stored


def smallest_difference(pair: Pair, old: bytes, new: bytes, engine: EngineVersion) -> Difference:
    """The patch has been applied once. One that fails that is passed over for the next best."""
    found = []
    if isinstance(pair, FilePair):
        is_lz4 = pair.old.file.clusters or pair.new.file.clusters
        with suppress(PatchError):
            made = (_inside_lz4 if is_lz4 else _inside)(pair, old, new, engine)
            found = [one for one in made if _gives(one, old, new)]
    best = min((len(one.patch) for one in found), default=len(new))
    if len(new) <= _ALWAYS_COMPARED or best > len(new) * _DOES_WELL:
        plain = _bsdiff(old, new, engine)
        if not _gives(plain, old, new):
            raise BuildError(f"the patch for {pair.target.describe()} does not give its target")
        found.insert(0, plain)
    return min(found, key=lambda one: len(one.patch))


def _gives(difference: Difference, old: bytes, new: bytes) -> bool:
    try:
        return patcher(difference.type)(old, difference.patch, len(new)) == new
    except PatchError:
        return False


def _bsdiff(old: bytes, new: bytes, engine: EngineVersion) -> Difference:
    use_brotli, matches = engine.allows(OperationType.BROTLI_BSDIFF), find_matches(old, new)
    kind = OperationType.BROTLI_BSDIFF if use_brotli else OperationType.SOURCE_BSDIFF
    return Difference(kind, encode_bsdiff(old, new, matches, use_brotli), matches)


def _puffdiff(pair: FilePair, old: bytes, new: bytes, engine: EngineVersion) -> bytes | None:
    before, after = (
        [block for block in side.deflates if engine.minor > PUFFDIFF or not block.ends_early]
        for side in (pair.old, pair.new)
    )
    return make_puffdiff(old, new, before, after)


def _inside(pair: FilePair, old: bytes, new: bytes, engine: EngineVersion) -> Iterator[Difference]:
    if pair.has_programs:
        kind, patch = OperationType.ZUCCHINI, make_zucchini(old, new)
    else:
        kind, patch = OperationType.PUFFDIFF, _puffdiff(pair, old, new, engine)
    if patch:
        yield Difference(kind, patch)


def _inside_lz4(
    pair: FilePair, old: bytes, new: bytes, engine: EngineVersion
) -> Iterator[Difference]:
    source, target = (
        Lz4File(data, file.clusters or [(len(data), 0)], file.zeros_first)
        for data, file in ((old, pair.old.file), (new, pair.new.file))
    )
    library = choose_encoder(source, target, engine.lz4_libraries)
    if library is None:
        return
    if puffed := _puffdiff(pair, source.data, target.data, engine):
        patch = make_lz4diff(source, target, library, lz4diff.PUFFDIFF, puffed)
        yield Difference(OperationType.LZ4DIFF_PUFFDIFF, patch)
    if not puffed or len(new) <= _ALWAYS_COMPARED:
        inner = _bsdiff(source.data, target.data, engine).patch
        patch = make_lz4diff(source, target, library, lz4diff.BSDIFF, inner)
        yield Difference(OperationType.LZ4DIFF_BSDIFF, patch)
