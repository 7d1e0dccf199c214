"""Makes Zucchini patches between programs whose references are known from building them.

Nothing is disassembled here: a patch applies only if the product finds the very references that
the builder put in.
"""

import struct
import zlib
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import brotli


class Slot(NamedTuple):
    """Bytes that depend on where a label lands. With a kind, they are a reference."""

    kind: tuple[int, int] | None  # A pool, and a place in that pool's order.
    width: int
    label: object
    encode: Callable[[int, int], int] = lambda location, target: target
    bias: int = 0  # What Zucchini adds to the true target.


class Reference(NamedTuple):
    location: int
    target: int
    width: int


@dataclass
class Program:
    """Built from named chunks. Those that two programs share become their equivalences."""

    format: bytes
    data: bytearray = field(default_factory=bytearray)
    chunks: dict = field(default_factory=dict)
    references: dict = field(default_factory=lambda: defaultdict(list))
    slots: list = field(default_factory=list)

    def add(self, name, *parts, align=1):
        self.data += bytes(-len(self.data) % align)
        start = len(self.data)
        for part in parts:
            if isinstance(part, Slot):
                self.slots.append((len(self.data), part))
            self.data += bytes(part.width if isinstance(part, Slot) else part)
        self.chunks[name] = start, len(self.data) - start

    def offset(self, name):
        return self.chunks[name][0]

    def link(self):
        for location, slot in self.slots:
            target = self.offset(slot.label) + slot.bias
            value = slot.encode(location, target) % (1 << 8 * slot.width)
            self.data[location : location + slot.width] = value.to_bytes(slot.width, "little")
            if slot.kind:
                self.references[slot.kind].append(Reference(location, target, slot.width))
        return self


def shared_runs(old, new):
    """(old offset, new offset, length) of the chunks that both have, joined where they touch."""
    runs = []
    for name, (start, size) in new.chunks.items():
        source, old_size = old.chunks.get(name, (0, 0))
        if not size or size != old_size:
            continue
        if runs and (runs[-1][0] + runs[-1][2], runs[-1][1] + runs[-1][2]) == (source, start):
            runs[-1][2] += size
        else:
            runs.append([source, start, size])
    return runs


def unsigned(values):
    out = bytearray()
    for value in values:
        while value > 0x7F:
            out.append(value & 0x7F | 0x80)
            value >>= 7
        out.append(value)
    return bytes(out)


def signed(values):
    return unsigned(2 * value if value >= 0 else -2 * value - 1 for value in values)


def increasing(values):
    return unsigned(b - a - 1 for a, b in zip([-1, *values], values, strict=False))


class Mover:
    """Where old offsets go, by runs that do not overlap in the old program."""

    def __init__(self, runs, old_size, new_size):
        self.runs, self.old_size, self.new_size = sorted(runs), old_size, new_size
        self.starts = [run[0] for run in self.runs]

    def distance_and_place(self, offset):
        index = bisect_right(self.starts, offset)
        near = self.runs[max(index - 1, 0) : index + 1]
        distances = [max(old - offset, offset - (old + size - 1), 0) for old, _, size in near]
        old, new, _ = near[distances.index(min(distances))]
        return min(distances), offset - old + new

    def guess(self, offset):
        if offset >= self.old_size:
            return offset - self.old_size + self.new_size
        return min(max(self.distance_and_place(offset)[1], 0), self.new_size - 1)


def reference_pairs(old, new, kind, runs):
    """The old and the new form of each reference of a kind that is copied."""
    references = old.references[kind]
    by_location = {reference.location: reference for reference in new.references[kind]}
    for source, start, size in runs:
        low, high = (bisect_left(references, (edge,)) for edge in (source, source + size))
        for reference in references[low:high]:
            yield reference, by_location[reference.location - source + start]


def corrections(old, new, runs, mover):
    """Reference deltas, extra targets by pool, and the new bytes that references cover."""
    deltas, extras, covered = [], {}, set()
    for pool in sorted({pool for pool, _ in old.references}):
        kinds = sorted(kind for kind in old.references if kind[0] == pool)
        pairs = [pair for kind in kinds for pair in reference_pairs(old, new, kind, runs)]
        moved = (mover.distance_and_place(r.target) for k in kinds for r in old.references[k])
        copied = {place for distance, place in moved if not distance}
        extras[pool] = sorted({after.target for _, after in pairs} - copied)
        targets = sorted([*copied, *extras[pool]])
        for before, after in pairs:
            guess = mover.guess(before.target)
            index = bisect_left(targets, guess)
            near = range(max(index - 1, 0), min(index + 1, len(targets)))
            _, nearest = min((abs(targets[key] - guess), key) for key in near)
            deltas.append(bisect_left(targets, after.target) - nearest)
            covered.update(range(after.location, after.location + after.width))
    return deltas, extras, covered


def element(old, new, runs=None, owners=None):
    """An element's fields. `owners` is what remains of `runs` where they overlap in `old`."""
    runs = shared_runs(old, new) if runs is None else runs
    mover = Mover(owners or runs, len(old.data), len(new.data))
    deltas, extras, covered = corrections(old, new, runs, mover)
    old_skips, new_skips, extra, changes = [], [], bytearray(), {}
    old_end = new_end = copied = 0
    for source, start, size in runs:
        old_skips.append(source - old_end)
        new_skips.append(start - new_end)
        extra += new.data[new_end:start]
        for step in range(size):
            change = (new.data[start + step] - old.data[source + step]) % 256
            if change and start + step not in covered:
                changes[copied + step] = change
        old_end, new_end, copied = source + size, start + size, copied + size
    return {
        "header": [0, len(old.data), 0, len(new.data), new.format, 1],
        "old_skips": signed(old_skips),
        "new_skips": unsigned(new_skips),
        "lengths": unsigned(size for _, _, size in runs),
        "extra": bytes(extra + new.data[new_end:]),
        "changed": increasing(list(changes)),
        "changes": bytes(changes.values()),
        "deltas": signed(deltas),
        "pools": [(pool, increasing(targets)) for pool, targets in extras.items()],
    }


def _sized(stream):
    return struct.pack("<I", len(stream)) + stream


def serialize(old, new, elements):
    """The patch between two files, before brotli."""
    sums = len(old), zlib.crc32(old), len(new), zlib.crc32(new)
    patch = struct.pack("<4sHH5I", b"Zucc", 1, 0, *sums, len(elements))
    for header, *streams, pools in map(dict.values, elements):
        patch += struct.pack("<4I4sH", *header) + b"".join(map(_sized, streams))
        patch += struct.pack("<I", len(pools))
        patch += b"".join(bytes([pool]) + _sized(targets) for pool, targets in pools)
    return patch


def compress(patch):
    return brotli.compress(bytes(patch), quality=1)


def make_patch(old, new, **options):
    return compress(serialize(old.data, new.data, [element(old, new, **options)]))


def raw(data):
    return Program(b"NoOp", bytearray(data))


def raw_patch(old, new):
    return make_patch(raw(old), raw(new), runs=[(0, 0, min(len(old), len(new)))])
