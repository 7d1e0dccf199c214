"""COWs: what is written is read, and merged, through any power cut; damage is refused."""

import itertools
import random
import struct
import zlib

import numpy as np
import pytest

from tests.support.images import MemoryPartition
from updater.base.source import BytesSource
from updater.images.cow.format import Compression, CowError
from updater.images.cow.merge import merge
from updater.images.cow.order import hazards, order_copies
from updater.images.cow.reader import read_cow
from updater.images.cow.view import SnapshotView, xor
from updater.images.cow.writer import CowFullError, CowOptions, resume_cow, start_cow

BLOCK = 4096
SCRATCH = 6 * BLOCK  # holds four blocks
KINDS = list(itertools.product([2, 3], Compression))


def blocks(count, seed):
    """Every other one can be compressed."""
    noise = random.Random(seed).randbytes
    return b"".join(noise(BLOCK) if n % 2 else noise(64) * 64 for n in range(count))


OLD = blocks(40, 1)
FRESH = blocks(11, 2)
NEW = b"".join(
    [
        OLD[: 2 * BLOCK],  # untouched
        OLD[BLOCK : 11 * BLOCK],  # moved up by one
        b"new" + OLD[12 * BLOCK + 103 : 15 * BLOCK + 100],  # moved down by 100 bytes
        bytes(5 * BLOCK),
        OLD[20 * BLOCK : 34 * BLOCK],  # untouched
        FRESH,  # reaches past the old end
    ]
)
SEQUENCE = [*range(11, 1, -1), 12, 13, 14]


def options(version=2, compression=Compression.LZ4):
    return CowOptions(version, compression, 1, BLOCK, 4 * BLOCK * (version == 3), SCRATCH)


def write_cow(chosen, sequence=SEQUENCE):
    store = MemoryPartition(b"\xa5" * chosen.most_needed(29, 14, 13, 2), "system-cow")
    writer = start_cow(store, chosen, 29, sequence)
    writer.replace(34, FRESH)
    writer.label(1)
    for block in range(2, 12):
        writer.copy(block, block - 1)
    start = 12 * BLOCK + 100
    writer.xor(12, start, xor(NEW[12 * BLOCK : 15 * BLOCK], OLD[start : start + 3 * BLOCK]))
    writer.label(2)
    writer.zero(15, 5)
    store.length = writer.finish()
    return store


def shown(store, base):
    cow = read_cow(store, "system-cow")
    cow.check()
    return SnapshotView("system", len(NEW), cow, base, base)


def merged(store, base):
    assert list(merge(read_cow(store, "system-cow"), store, base, base))[-1:] in ([], [1.0])
    return base.data


@pytest.mark.parametrize(("version", "compression"), KINDS)
def test_what_is_written_is_shown_and_merged(version, compression):
    store = write_cow(options(version, compression))
    view = shown(BytesSource(bytes(store.data[: store.length])), BytesSource(OLD))
    assert view.read(0, len(NEW)) == NEW
    for offset in range(77, len(NEW) - 9000, 5003):
        assert view.read(offset, 9000) == NEW[offset : offset + 9000]
    assert merged(store, MemoryPartition(OLD.ljust(len(NEW), b"?"))) == NEW


@pytest.mark.parametrize("version", [2, 3])
def test_more_operations_and_data_than_are_held_at_once(version):
    count, data = 40_000, random.Random(3).randbytes(300 * BLOCK)
    chosen = options(version, Compression.NONE)
    store = MemoryPartition(bytes(chosen.most_needed(count + 300, 300, 0, 0)), "system-cow")
    writer = start_cow(store, chosen, count + 300, [])
    writer.zero(0, count)
    writer.replace(count, data)
    writer.finish()
    base = MemoryPartition(OLD, "system")
    view = SnapshotView("system", (count + 300) * BLOCK, read_cow(store, "cow"), base, base)
    assert (view.read(0, BLOCK), view.read(count * BLOCK, len(data))) == (bytes(BLOCK), data)


def test_reads_both_versions_as_android_lays_them_out():
    """Packed here field by field, so that the writer cannot share a mistake with the reader."""
    new, start = OLD[BLOCK : 2 * BLOCK] + FRESH[:BLOCK] + bytes(BLOCK), 0x436F77634F572121
    data = zlib.compress(FRESH[:BLOCK])
    v2 = struct.pack("<Q5HIIQI", start, 2, 0, 38, 84, 20, BLOCK, 0, 0, 0)
    v2 += struct.pack("<BBHQQ", 1, 0, 0, 0, 1) + struct.pack("<BBHQQ", 2, 1, len(data), 1, 78)
    v2 += data + struct.pack("<BBHQQ", 3, 0, 0, 2, 0) + struct.pack("<BBHQQ64x", 255, 0, 64, 60, 3)
    v3 = struct.pack("<Q5HIIQIQIIQQII", start, 3, 0, 78, 0, 16, BLOCK, 0, 0, 0, 0, 0, 0, 3, 3, 1, 0)
    v3 += struct.pack("<IIQIIQ", 0, 0, 1 << 60 | 1, len(data), 1, 2 << 60 | 126)
    v3 += struct.pack("<IIQ", 0, 2, 3 << 60) + data
    for cow in v2, v3:
        assert shown(BytesSource(cow), BytesSource(OLD)).read(0, len(new)) == new


@pytest.mark.parametrize("version", [2, 3])
def test_a_writer_goes_on_from_its_last_label_and_drops_the_rest(version):
    chosen, image = options(version), blocks(450, 3)
    store = MemoryPartition(bytes(chosen.most_needed(450, 450, 0, 9)))
    writer = start_cow(store, chosen, 450, [])
    for label, first in enumerate(range(0, 450, 66), 1):  # the third ends a cluster
        writer.replace(first, image[first * BLOCK :][: 66 * BLOCK])
        writer.label(label)
        if first + 67 < 450:
            writer.replace(first + 66, FRESH[:BLOCK])
            writer.label(label + 1)  # as if the checkpoint that names it had been lost
        writer = resume_cow(store, chosen, label)
    writer.finish()
    view = SnapshotView("system", len(image), read_cow(store, "cow"), store, store)
    assert view.read(0, len(image)) == image
    with pytest.raises(CowError, match="no label 99"):
        resume_cow(store, chosen, 99)


@pytest.mark.parametrize(("version", "compression"), KINDS)
def test_the_size_that_is_promised_holds_for_noise(version, compression):
    chosen, noise = options(version, compression), random.Random(4).randbytes(210 * BLOCK)
    size = chosen.most_needed(210, 210, 0, 0)
    writer = start_cow(MemoryPartition(bytes(size)), chosen, 210, [])
    writer.replace(0, noise)
    assert size - 4 * BLOCK < writer.finish() <= size
    writer = start_cow(MemoryPartition(bytes(len(noise))), chosen, 210, [])
    with pytest.raises(CowFullError):  # noqa: PT012
        writer.replace(0, noise)
        writer.finish()


@pytest.mark.parametrize("version", [2, 3])
def test_a_merge_survives_a_power_cut_at_any_point(version):
    before = [bytes(write_cow(options(version)).data), OLD.ljust(len(NEW), b"?")]
    parts, events = [MemoryPartition(data) for data in before], []
    for index, part in enumerate(parts):
        part.log = _Tagged(index, events)
    merged(*parts)
    assert sum(change is None for _, change in events) > 10
    for end in range(len(events)):
        lasting, pending = _split_at_barriers(events[:end])
        for kept in [], pending[-1:], pending[:1], pending:
            store, base = after = [MemoryPartition(data) for data in before]
            for index, (offset, data) in lasting:
                after[index].write(offset, data)
            for index, (offset, data) in kept:  # the last is torn
                after[index].write(offset, data[: max(len(data) // 1024 * 512, 512)])
            assert shown(store, base).read(0, len(NEW)) == NEW
            assert merged(store, base) == NEW


class _Tagged:
    def __init__(self, index, events):
        self.append = lambda change: events.append((index, change))


def _split_at_barriers(events):
    lasting, pending = [], []
    for index, change in events:
        if change is None:
            lasting += [event for event in pending if event[0] == index]
            pending = [event for event in pending if event[0] != index]
        else:
            pending.append((index, change))
    return lasting, pending


@pytest.mark.parametrize(
    ("sequence", "cause"),
    [
        (sorted(SEQUENCE), "block 3 is made from one that its merge overwrites first"),
        ([*SEQUENCE[:10], 13, 12, 14], "block 12 is made from one"),
        ([*SEQUENCE, 25], "names a block that no operation writes"),
        ([*SEQUENCE, 14], "names a block twice"),
    ],
)
def test_a_sequence_that_would_lose_data_is_refused(sequence, cause):
    base = MemoryPartition(OLD.ljust(len(NEW)))
    with pytest.raises(CowError, match=cause):
        merged(write_cow(options(), sequence), base)
    assert base.log == []


@pytest.mark.parametrize(("version", "compression"), KINDS)
def test_damage_is_a_clear_error_or_other_data(version, compression):
    store = write_cow(options(version, compression))
    whole, choose = bytes(store.data[: store.length]), random.Random(5)
    for length in 0, 20, 60, SCRATCH, SCRATCH + 200, len(whole) // 2, len(whole) - 1:
        with pytest.raises(CowError, match="the COW system-cow is damaged"):
            shown(BytesSource(whole[:length]), BytesSource(OLD))
    refused = 0
    for place in *range(80), *choose.sample(range(SCRATCH, SCRATCH + 900), 100):
        damaged = bytearray(whole)
        damaged[place] ^= choose.choice([1, 2, 0x80, 0xFF])
        try:
            view = shown(BytesSource(bytes(damaged)), BytesSource(OLD))
            assert len(view.read(0, len(NEW))) == len(NEW)
        except CowError:
            refused += 1
    assert refused > 60


def test_copies_are_ordered_with_one_of_each_cycle_left_out():
    choose = random.Random(6)
    for _ in range(200):
        moves = {n: choose.randrange(30) for n in choose.sample(range(30), choose.randrange(30))}
        moves = {new: old for new, old in moves.items() if new != old}
        new, old = np.array(list(moves), int), np.array(list(moves.values()), int)
        order = order_copies(new, old * BLOCK, BLOCK)
        disk = list(range(30))
        for place in order:
            disk[new[place]] = disk[old[place]]
        assert [disk[block] for block in new[order]] == old[order].tolist()
        assert not hazards(new[order], old[order] * BLOCK, BLOCK).any()
        assert len(set(order)) == len(order) == len(moves) - len(_cycles(moves))


def _cycles(moves):
    found = set()
    for start in moves:
        path = [start]
        while path[-1] in moves and moves[path[-1]] not in path:
            path.append(moves[path[-1]])
        if moves.get(path[-1]) == start:
            found.add(frozenset(path))
    return found
