import bz2
import gzip
import lzma
import random

import brotli
import lz4.frame
import pytest
import zstandard

from otatools.contents.unpacking import streams
from otatools.contents.unpacking.streams import Reading, Unpacked
from updater.base.source import BytesSource
from updater.errors import PackageError

DATA = b"".join(random.Random(n).randbytes(30_000) + bytes(20_000) for n in range(60))
PACKERS = {
    "gzip": lambda data: gzip.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": lambda data: bz2.compress(data, 1),
    "lz4": lz4.frame.compress,
    "zstd": zstandard.compress,
}


class CountingSource(BytesSource):
    taken = 0

    def read(self, offset, length):
        data = super().read(offset, length)
        self.taken += len(data)
        return data


@pytest.mark.parametrize("compression", PACKERS)
def test_reads_in_any_order_give_the_data_at_a_bounded_cost(compression, monkeypatch, tmp_path):
    monkeypatch.setattr(streams, "_BOOKMARK_DISTANCE", 100_000)
    monkeypatch.setattr(streams, "_CHEAP_RESTART", 0)
    pack, chance = PACKERS[compression], random.Random(1)
    packed = CountingSource(pack(DATA[:1_234_567]) + pack(DATA[1_234_567:]))
    with Reading(tmp_path / "not/yet") as reading:
        stream = Unpacked(reading, packed, compression, "a", 1)
        for _ in range(60):
            offset, length = chance.randrange(len(DATA) + 9), chance.randrange(200_000)
            assert stream.read(offset, length) == DATA[offset : offset + length]
        assert stream.size == len(DATA)
    assert packed.taken < packed.size * (12 if compression == "gzip" else 4)


def test_a_stream_that_gave_its_turn_away_goes_on_where_it_was():
    reading, packed = Reading(), BytesSource(brotli.compress(DATA, quality=0))
    first, second = (Unpacked(reading, packed, "brotli", "a", 1) for _ in range(2))
    for offset in 5000, 1_500_000, 2_900_000:
        assert first.read(offset, 9000) == second.read(offset, 9000) == DATA[offset:][:9000]


def test_expansion_counts_over_all_layers_and_a_failure_is_not_forgotten(monkeypatch):
    monkeypatch.setattr(streams, "MAX_EXPANSION", len(DATA) + 1000)
    reading, packed = Reading(), BytesSource(zstandard.compress(DATA))
    assert Unpacked(reading, packed, "zstd", "a", 1).size == len(DATA)
    second = Unpacked(reading, packed, "zstd", "b", 1)
    for _ in range(2):
        with pytest.raises(PackageError, match="b expands past the limit"):
            second.verify(None)
