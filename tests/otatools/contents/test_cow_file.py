"""`ota inspect` and `ota extract` on a COW file."""

import json

import pytest

from tests.support.commands import run
from tests.support.images import MemoryPartition
from tests.support.payloads import BLOCK, noise
from updater.images.cow.format import Compression
from updater.images.cow.writer import CowOptions, start_cow

OLD, FRESH = noise(6), b"text" * (BLOCK // 2)


@pytest.fixture
def cow(tmp_path):
    store = MemoryPartition(bytes(4 * BLOCK))
    writer = start_cow(store, CowOptions(3, Compression.GZ, scratch_size=0), 3, [0])
    writer.copy(0, 4)
    writer.replace(6, FRESH)
    size = writer.finish()
    (tmp_path / "old").mkdir()
    (tmp_path / "old/system.img").write_bytes(OLD)
    (path := tmp_path / "system_b-cow-img.img.0000").write_bytes(store.data[:size])
    return path


def extract(cow, status=0):
    folder = cow.parent
    return run(
        "ota", "extract", cow, "--source", folder / "old", "-o", folder / "new", status=status
    )


def test_it_is_described_and_applied_under_the_name_that_a_device_gives_it(cow):
    report = json.loads(run("ota", "inspect", cow, "--json").stdout)
    assert (report["kind"], report["details"]["compression"]) == ("cow", "gz")
    assert report["details"]["operations"] == {"copy": "1", "replace": "2"}
    extract(cow)
    wanted = OLD[4 * BLOCK : 5 * BLOCK] + OLD[BLOCK:] + FRESH
    assert (cow.parent / "new/system.img").read_bytes() == wanted


def test_damage_or_a_short_source_leaves_no_image(cow):
    cow.write_bytes(cow.read_bytes()[:-1] + b"?")
    assert "the gz data of block 7 cannot be decompressed" in extract(cow, status=1).text
    (cow.parent / "old/system.img").write_bytes(OLD[:BLOCK])
    assert f"reads up to byte {5 * BLOCK}" in extract(cow, status=1).text
    assert not (cow.parent / "new/system.img").exists()
