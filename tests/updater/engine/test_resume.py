"""Interruptions: stops, failing servers, failing storage and damaged prefs."""

import contextlib
import errno
import hashlib
import os
import shutil

import pytest

from recovery.bootloader import power_cycle
from recovery.console import CallbackConsole
from tests.support.devices import BY_NAME
from tests.support.payloads import (
    BLOCK,
    Part,
    Payload,
    Watcher,
    Writes,
    apply,
    assert_installed,
    boot_control,
    extent,
    full,
    noise,
)
from tests.support.verity_images import SALT, parity_of
from tests.support.web import WebServer
from updater.engine import resumable_hash
from updater.engine.prefs import PREFS_FOLDER, DevicePrefs
from updater.engine.status import Status
from updater.engine.stopping import Stop
from updater.options import RunOptions
from updater.patch.hash_tree import HashTree, reader


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def payload(release_key):
    return Payload(release_key, full("boot", noise(128)), full("system", noise(512, 1)))


def stop_at(phone, payload, headers=None, status=Status.DOWNLOADING, fraction=0.5):
    stop = Stop()
    watcher = Watcher(lambda *now: now >= (status, fraction) and stop.request())
    assert apply(phone, payload, headers, watcher, stop).code == 48


def resumed(phone, payload):
    watcher = Watcher()
    assert apply(phone, payload, observer=watcher).code == 0
    assert_installed(phone, payload)
    return any(line.startswith("Resuming") for line in watcher.log)


def test_nothing_before_the_checkpoint_is_downloaded_again(phone, payload):
    with WebServer(payload.data) as server:
        stop_at(phone, server.url, payload.headers())
        offset = int(phone.read(f"{PREFS_FOLDER}/update-state-next-data-offset"))
        assert offset >= len(payload.data) * 0.45
        assert not boot_control(phone).b.bootable
        server.sent.clear()
        assert apply(phone, server.url, payload.headers()).code == 0
    assert server.sent == [(0, 4), (payload.data_start + offset, len(payload.data))]
    assert_installed(phone, payload)


def test_a_download_that_breaks_off_is_error_9_and_goes_on(phone, payload):
    with WebServer(payload.data[:1_000_000]) as server:
        result = apply(phone, server.url, payload.headers())
    assert (result.code, "truncated" in result.message) == (9, True)
    assert resumed(phone, payload)


def test_a_flaky_server_and_the_headers_for_it(phone, payload):
    headers = {"AUTHORIZATION": "Bearer hush", "USER_AGENT": "phone/1"}
    with WebServer(payload.zip(phone.scratch / "ota.zip").read_bytes()) as server:
        server.drop_after = 1_500_000
        watcher = Watcher()
        assert apply(phone, server.url, headers, watcher).code == 0
    assert_installed(phone, payload)
    sent = {(each["Authorization"], each["User-Agent"]) for each in server.requests}
    assert sent == {("Bearer hush", "phone/1")}
    assert "hush" not in "".join(watcher.log)


def test_another_payload_starts_afresh(phone, payload):
    stop_at(phone, payload)
    assert not resumed(phone, Payload(phone.key, full("system", noise(512, 2))))
    assert not resumed(phone, payload)


def test_a_slot_changed_behind_the_checkpoint_is_caught_and_redone(phone, payload):
    stop_at(phone, payload)
    phone.write(BY_NAME + "boot_b", b"changed")
    assert apply(phone, payload).code == 15
    assert not resumed(phone, payload)


@pytest.mark.parametrize(
    ("key", "value", "resumes"),
    [
        ("update-state-next-operation", b"3", False),
        ("update-state-next-operation", b"\xff\0", False),
        ("update-state-next-data-offset", b"99999999999", False),
        ("previous-slot", b"b", False),
        ("update-state-sha-256-context", b"ff" * 112, True),
        ("update-state-signed-sha-256-context", b"?", True),
        ("manifest-bytes", b"CrAU", True),
        (".journal", b"[", True),
    ],
)
def test_damaged_prefs_never_give_wrong_bytes(phone, payload, key, value, resumes):
    stop_at(phone, payload)
    phone.write(f"{PREFS_FOLDER}/{key}", value)
    assert resumed(phone, payload) == resumes


def test_prefs_of_a_newer_format_are_left_alone(phone, payload):
    phone.write(f"{PREFS_FOLDER}/format-version", b"2")
    assert "has format 2" in apply(phone, payload).message


def test_resuming_works_where_a_hash_cannot_be_saved(phone, payload, monkeypatch):
    monkeypatch.setattr(resumable_hash, "_openssl", lambda: None)
    stop_at(phone, payload)
    assert resumed(phone, payload)


@pytest.mark.parametrize("split", [0, 1, 64, 1000])
def test_a_saved_hash_goes_on(split):
    data, first = noise(1), resumable_hash.new_hash()
    first.update(data[:split])
    if not first.save():
        pytest.skip("this Python does not export OpenSSL's SHA-256")
    assert resumable_hash.restore_hash(first.save(), split + 64) is None
    second = resumable_hash.restore_hash(first.save(), split)
    second.update(data[split:])
    assert second.digest() == hashlib.sha256(data).digest()


def test_the_hash_tree_and_fec_are_computed_and_resumed(phone):
    data = noise(300)
    tree = bytes(HashTree(len(data), "sha256", SALT).build(reader(data)))
    parity, covered = parity_of(data + tree), 300 + len(tree) // BLOCK
    fields = {
        "hash_tree_data_extent": extent(0, 300),
        "hash_tree_extent": extent(300, len(tree) // BLOCK),
        "hash_tree_algorithm": "sha256",
        "hash_tree_salt": SALT,
        "fec_data_extent": extent(0, covered),
        "fec_extent": extent(covered, len(parity) // BLOCK),
    }
    part = Part("system", data + tree + parity, fields=fields).add("REPLACE", [(0, 300)])
    payload = Payload(phone.key, part)
    stop_at(phone, payload, status=Status.VERIFYING, fraction=0.01)
    writes = Writes()
    assert apply(phone, payload, storage=writes).code == 0
    assert_installed(phone, payload)
    written = [at for kind, name, at in writes.operations if kind == "WRITE" and "system" in name]
    assert written == [covered * BLOCK]


def _failing_runs(phone, error):
    """Yields once for each write of an update with a wipe, after that write has failed."""
    payload = Payload(phone.key, full("boot", noise(64), step=32))
    path, headers = payload.save(phone.scratch / "wipes.bin"), payload.headers(POWERWASH="1")
    phone.write("/data/photo", b"x")
    pristine = shutil.copytree(phone.folder, phone.scratch / "pristine")
    apply(phone, path, headers, storage=(writes := Writes()))
    for index in range(len(writes.operations)):
        shutil.rmtree(phone.folder)
        shutil.copytree(pristine, phone.folder)
        try:
            result = apply(phone, path, headers, storage=Writes(index, error))
        except (Killed, OSError):  # the latter only from closing the device
            result = None
        yield result
        assert apply(phone, path, headers).code == 0
        assert_installed(phone, payload)


@pytest.fixture
def small_phone(make_phone):
    sizes = dict.fromkeys(["boot", "userdata", "cache", "metadata", "misc"], 64 * BLOCK)
    return make_phone(sizes, ab=True)


def test_a_full_disk_at_any_write_is_told_and_a_retry_succeeds(small_phone):
    full_disk = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    for result in _failing_runs(small_phone, full_disk):
        if result:
            assert result.success or full_disk.strerror in result.message
            assert boot_control(small_phone).active == ("b" if result.success else "a")
            assert (b"--wipe_data" in small_phone.read(BY_NAME + "misc")) == result.success


def test_after_a_kill_at_any_write_the_wipe_and_the_switch_go_together(small_phone):
    outcomes = set()
    for _ in _failing_runs(small_phone, Killed()):
        with small_phone.open() as device:
            power_cycle(device, CallbackConsole(lambda _: None), RunOptions())
            device.ensure_mounted("/data")
            outcomes.add((device.slot, device.files.exists("/data/photo")))
            device.start_slot("a")
    assert outcomes == {("a", True), ("b", False)}


def test_a_commit_of_several_keys_is_all_or_nothing(small_phone):
    seen = set()
    for index in range(25):
        with small_phone.open() as device:
            device.ensure_mounted(PREFS_FOLDER)
            prefs = DevicePrefs(device.files)
            prefs.commit({"one": "old", "two": "old", "three": "old"})
            prefs.settle()
            device.store.observer = Writes(index, Killed())
            with contextlib.suppress(Killed):
                prefs.commit({"one": "new", "two": "new", "three": None})
                prefs.settle()
            device.store.observer = None
        with small_phone.open() as device:
            device.ensure_mounted(PREFS_FOLDER)
            seen.add(tuple(map(DevicePrefs(device.files).get, ["one", "two", "three"])))
    assert seen == {("old", "old", "old"), ("new", "new", None)}
