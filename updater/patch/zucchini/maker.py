"""Makes Zucchini patches, by working out what each of the applier's three steps must be told.

Programs are found anywhere in the two files, so those that a zip stores or a boot image holds
count too. What lies between them goes in raw elements.
"""

import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

from updater.errors import PatchError
from updater.patch.bsdiff import pack_brotli
from updater.patch.bsdiff_matches import Match, find_matches, match_pieces
from updater.patch.contents import PROGRAM_HEADER
from updater.patch.zucchini.apply import FORMATS, RAW
from updater.patch.zucchini.arrays import OFFSET_BOUND, Image, Ints, distinct, join
from updater.patch.zucchini.container import ELEMENT_VERSION, MAGIC, MAJOR_VERSION, Equivalences
from updater.patch.zucchini.cpp_sort import LIBRARIES
from updater.patch.zucchini.dex_layout import Dex
from updater.patch.zucchini.elf import MACHINES
from updater.patch.zucchini.elf_layout import elf_size
from updater.patch.zucchini.equivalences import Blanked, equivalences_of
from updater.patch.zucchini.projection import Projection
from updater.patch.zucchini.references import Kind, copied_references, nearest

_HEADERS = re.compile(PROGRAM_HEADER, re.DOTALL)
_MOST_PROGRAMS = 256
_SMALLEST_SEARCHED = 256  # bytes other than zeros, between the programs


class _Program(NamedTuple):
    format: bytes
    start: int
    end: int

    def of(self, data: bytes) -> Image:
        return np.frombuffer(data, np.uint8)[self.start : self.end]


class _Aimed(NamedTuple):
    """Holds the copies of one kind of reference, and where they point in the new program."""

    kind: Kind
    locations: Ints
    old_targets: Ints
    targets: Ints


def make_zucchini(source: bytes, target: bytes) -> bytes | None:
    """Returns the patch, compressed as in a payload, or None if no program has changed."""
    elements: dict[_Program, bytes] = {}
    for old, new in _pairs(source, target):
        with suppress(PatchError):
            elements[new] = _header(old, new) + _program_body(
                new.format, old.of(source), new.of(target)
            )
    if not elements:
        return None
    elements |= _raw_elements(source, target, list(elements))
    sums = len(source), zlib.crc32(source), len(target), zlib.crc32(target)
    header = struct.pack("<4sHH5I", MAGIC, MAJOR_VERSION, 0, *sums, len(elements))
    bodies = [elements[new] for new in sorted(elements, key=lambda new: new.start)]
    return pack_brotli(b"".join([header, *bodies]))


def _programs(data: bytes) -> Iterator[_Program]:
    position = 0
    while header := _HEADERS.search(data, position):
        start, position = header.start(), header.start() + 1
        with suppress(PatchError):
            name, size = _identify(header[0], np.frombuffer(data, np.uint8)[start:])
            position = start + size
            yield _Program(name, start, position)


def _identify(header: bytes, image: Image) -> tuple[bytes, int]:
    if header.startswith(b"dex"):
        size = int.from_bytes(header[32:36], "little")
        Dex(image[:size])
        return b"DEX ", size
    wanted = int.from_bytes(header[18:20], "little"), 4 * header[4]
    for name, machine in MACHINES.items():
        if machine[:2] == wanted:
            return name, elf_size(image, *wanted)
    raise PatchError("Zucchini knows no such machine")


def _pairs(source: bytes, target: bytes) -> Iterator[tuple[_Program, _Program]]:
    """Pairs the programs of each format by order or, if their number has changed, by size."""
    olds, news = list(_programs(source)), list(_programs(target))[:_MOST_PROGRAMS]
    for new in news:
        before, after = ([p for p in side if p.format == new.format] for side in (olds, news))
        if len(before) == len(after):
            before = [before[after.index(new)]]
        old = min(before, key=lambda p: abs(p.end - p.start - new.end + new.start), default=None)
        if old and not np.array_equal(old.of(source), new.of(target)):
            yield old, new


def _header(old: _Program, new: _Program) -> bytes:
    places = old.start, old.end - old.start, new.start, new.end - new.start
    return struct.pack("<4I4sH", *places, new.format, ELEMENT_VERSION)


def _raw_elements(source: bytes, target: bytes, done: list[_Program]) -> dict[_Program, bytes]:
    starts, ends = [0, *(p.end for p in done)], [*(p.start for p in done), len(target)]
    gaps = [_Program(RAW, a, b) for a, b in zip(starts, ends, strict=True) if a < b]
    pieces = [target[gap.start : gap.end] for gap in gaps]
    whole = _Program(RAW, 0, len(source))
    found: list[list[Match]] = [[] for _ in gaps]
    if sum(len(piece) - piece.count(0) for piece in pieces) >= _SMALLEST_SEARCHED:
        found = match_pieces(source, pieces)
    old, elements = Blanked(whole.of(source)), {}
    for gap, matches in zip(gaps, found, strict=True):
        runs = equivalences_of(old, Blanked(gap.of(target)), matches)
        streams = _copy_streams(whole.of(source), gap.of(target), runs)
        elements[gap] = _header(whole, gap) + streams + _sized(b"") + bytes(4)
    return elements


def _program_body(name: bytes, old: Image, new: Image) -> bytes:
    built = new.copy()  # which the old program's kinds write to
    old_kinds, new_kinds = list(FORMATS[name](old, built)), list(FORMATS[name](new, new))
    runs = _find_runs(Blanked(old, old_kinds), Blanked(new, new_kinds))
    aimed = []
    for kind, counterpart in zip(old_kinds, new_kinds, strict=True):
        locations, old_targets = copied_references(kind, runs, len(new))
        targets = counterpart.targets[np.searchsorted(counterpart.locations, locations)]
        aimed.append(_Aimed(kind, locations, old_targets, targets))
    del new_kinds
    copies = _copy_streams(old, _before_correction(old, new, built, runs, aimed), runs)
    return copies + _reference_streams(aimed, Projection(runs, len(old), len(new), LIBRARIES[0]))


def _find_runs(old: Blanked, new: Blanked) -> Equivalences:
    runs = equivalences_of(old, new, find_matches(old.data, new.data))
    if not len(runs.old):
        raise PatchError("the programs have nothing in common")
    return runs


def _before_correction(
    old: Image, new: Image, built: Image, runs: Equivalences, aimed: Sequence[_Aimed]
) -> Image:
    """Returns what the second step must leave, so that aiming the references gives `new`."""

    def aim(start: Image) -> None:
        built[:] = start
        for one in aimed:
            one.kind.write(one.locations, one.targets)

    staged = new.copy()
    for kind, locations, _, _ in aimed:
        shifts = (runs.old - runs.new)[np.searchsorted(runs.new, locations, "right") - 1]
        for place in range(kind.width):
            staged[locations + place] = old[locations + shifts + place]
    aim(staged)
    staged ^= built ^ new  # such as the register of a branch, which aiming leaves alone
    aim(staged)
    for kind, locations, _, _ in aimed:
        places = range(kind.width)
        wrong = np.logical_or.reduce([built[locations + n] != new[locations + n] for n in places])
        for place in places:
            staged[locations[wrong] + place] = new[locations[wrong] + place]
    return staged


def _copy_streams(old: Image, new: Image, runs: Equivalences) -> bytes:
    """Codes the equivalences, what lies between them, and the changes to their bytes."""
    extra, changed, deltas = bytearray(), [], bytearray()
    filled = copied = 0
    for source, start, length in np.column_stack(runs).tolist():
        extra += new[filled:start].data
        filled = start + length
        difference = new[start:filled] - old[source : source + length]
        places = np.flatnonzero(difference)
        changed.append(places + copied)
        deltas += difference[places].data
        copied += length
    extra += new[filled:].data
    old_skips, new_skips = (
        starts - np.append(0, starts + runs.length)[:-1] for starts in (runs.old, runs.new)
    )
    streams = _signed(old_skips), _unsigned(new_skips), _unsigned(runs.length), _sized(extra)
    return b"".join([*streams, _increasing(join(changed)), _sized(deltas)])


def _reference_streams(aimed: Sequence[_Aimed], projection: Projection) -> bytes:
    deltas, pools = [], []
    for number, group in groupby(aimed, lambda one: one.kind.pool):
        members = list(group)
        copied = distinct(projection.copied(distinct(join([m.kind.targets for m in members]))))
        wanted = distinct(join([member.targets for member in members]))
        if len(wanted) and wanted[-1] >= OFFSET_BOUND:
            raise PatchError("a reference points before the start of its program")
        extra = np.setdiff1d(wanted, copied, assume_unique=True)
        pool = distinct(np.append(copied, extra))
        for member in members:
            guesses = nearest(pool, projection.guess(member.old_targets))
            deltas.append(np.searchsorted(pool, member.targets) - guesses)
        pools.append(bytes([number]) + _increasing(extra))
    return _signed(join(deltas)) + struct.pack("<I", len(pools)) + b"".join(pools)


def _sized(stream: bytes | bytearray) -> bytes:
    return struct.pack("<I", len(stream)) + stream


def _unsigned(values: Ints) -> bytes:
    """Codes a stream of LEB128 numbers."""
    digits, used = np.zeros((len(values), 5), np.uint8), np.ones((len(values), 5), bool)
    rest = values.astype(np.uint32)
    for place in range(5):
        used[:, place] = rest > 0 if place else True
        digits[:, place] = rest & 0x7F | (rest > 0x7F).astype(np.uint8) << 7
        rest >>= 7
    return _sized(digits[used].tobytes())


def _signed(values: Ints) -> bytes:
    return _unsigned(values << 1 ^ values >> 63)


def _increasing(values: Ints) -> bytes:
    return _unsigned(np.diff(values, prepend=-1) - 1)
