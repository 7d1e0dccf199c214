"""What is read early, or hashed only once, must still be checked."""

import threading

import pytest

from tests.support.payloads import (
    BLOCK,
    Part,
    Payload,
    Watcher,
    ab_phone,
    apply,
    assert_installed,
    boot_control,
    extent,
    full,
    noise,
)
from tests.support.verity_images import SALT
from tests.support.web import WebServer
from updater.base.sizes import MIB
from updater.device.virtual.partition import HostPartition
from updater.engine.read_behind import ReadBehind
from updater.engine.status import Status
from updater.patch.hash_tree import HashTree, reader

BLOCKS = 6 * MIB // BLOCK
IMAGE = noise(BLOCKS)


@pytest.fixture
def phone(make_phone):
    return ab_phone(make_phone, {"system": 8 * MIB})


@pytest.fixture(autouse=True)
def read_early(monkeypatch):
    """Has the writer wait for the reader, the worst case. Lists how far that has come each time."""
    follow, sizes = ReadBehind.follow, []

    def follow_and_wait(self, *arguments):
        follow(self, *arguments)
        self._reader.submit(int).result()
        sizes.extend(digest.size for digest in self.hashes.values())

    monkeypatch.setattr(ReadBehind, "follow", follow_and_wait)
    return sizes


def spoil(phone, name):
    with (phone.folder / f"partitions/{name}.img").open("r+b") as image:
        image.write(b"spoilt")


def test_it_follows_the_checkpoints(phone, read_early):
    payload = Payload(phone.key, full("system", IMAGE))
    assert apply(phone, payload).code == 0
    assert_installed(phone, payload)
    assert set(read_early) == {0, 2 * MIB, 4 * MIB, 6 * MIB}


def test_it_stays_below_what_is_written_later(phone, read_early):
    part = full("system", IMAGE).add("REPLACE", [(1000, 1), (600, 1)])
    part.operations[:0] = full("system", noise(BLOCKS, 1), step=512).operations
    assert apply(phone, Payload(phone.key, part)).code == 0
    assert set(read_early[:-1]) == {0, 2 * MIB}


def test_it_stays_below_the_hash_tree(phone, read_early):
    data = IMAGE[: 3 * MIB]
    tree = bytes(HashTree(len(data), "sha256", SALT).build(reader(data)))
    start, end = len(data) // BLOCK, len(data + tree) // BLOCK
    fields = {
        "hash_tree_data_extent": extent(0, start),
        "hash_tree_extent": extent(start, end - start),
        "hash_tree_algorithm": "sha256",
        "hash_tree_salt": SALT,
    }
    part = Part("system", data + tree + IMAGE[end * BLOCK :], fields=fields)
    part.add("REPLACE", [(0, start)]).add("REPLACE", [(end, BLOCKS - end)])
    assert apply(phone, Payload(phone.key, part)).code == 0
    assert max(read_early) == 2 * MIB


def test_storage_that_loses_a_write_is_found_out(phone, monkeypatch):
    write = HostPartition._write

    def lose_the_first(self, offset, data):
        if (self.name, offset) != ("system_b", 0):
            write(self, offset, data)

    monkeypatch.setattr(HostPartition, "_write", lose_the_first)
    result = apply(phone, Payload(phone.key, full("system", IMAGE)))
    assert (result.code.name, boot_control(phone).active) == ("kNewRootfsVerificationError", "a")


def test_a_read_that_fails_is_repeated_at_the_end(phone, monkeypatch, read_early):
    read, failed = HostPartition._read, threading.Event()

    def fail_once(self, offset, length):
        if (self.name, offset) == ("system_b", 5 * MIB) and not failed.is_set():
            failed.set()
            raise OSError("failing storage")
        return read(self, offset, length)

    monkeypatch.setattr(HostPartition, "_read", fail_once)
    assert apply(phone, Payload(phone.key, full("system", IMAGE))).code == 0
    assert max(read_early) == 5 * MIB


def test_a_download_is_read_back_only_at_its_end(phone):
    payload = Payload(phone.key, full("system", IMAGE))
    watcher = Watcher(lambda *now: now == (Status.DOWNLOADING, 1) and spoil(phone, "system_b"))
    with WebServer(payload.data) as server:
        result = apply(phone, server.url, payload.headers(), watcher)
    assert result.code.name == "kNewRootfsVerificationError"


def test_a_source_that_changes_after_its_check_is_found_out(phone):
    with (phone.folder / "partitions/system_a.img").open("r+b") as image:
        image.write(IMAGE)
    part = Part("system", IMAGE, IMAGE).add("SOURCE_COPY", [(0, BLOCKS)], [(0, BLOCKS)])
    watcher = Watcher(lambda *now: now == (Status.DOWNLOADING, 0) and spoil(phone, "system_a"))
    result = apply(phone, Payload(phone.key, part), observer=watcher)
    assert (result.code.name, boot_control(phone).active) == ("kNewRootfsVerificationError", "a")
