"""`ota extract`, `inspect` and `verify` on A/B packages."""

import gzip
import json
import zipfile

import pytest
from hypothesis import given

from keys.generate import generate_key
from tests.support.commands import run
from tests.support.firmware import extracted, images
from tests.support.payloads import BLOCK, Part, Payload, full, noise
from tests.support.signing import damaged, flip
from tests.support.verity_images import avb_image
from tests.support.web import WebServer
from updater.errors import UpdaterError

pytestmark = pytest.mark.usefixtures("in_scratch")

BOOT, SYSTEM = noise(9)[:-100], noise(600, 1)
NEW = SYSTEM[4 * BLOCK : 8 * BLOCK] + bytes(2 * BLOCK) + noise(2, 2)


@pytest.fixture(scope="module")
def payload(release_key):
    return Payload(release_key, full("boot", BOOT, "REPLACE_XZ", 2), full("system", SYSTEM))


@pytest.fixture(scope="module")
def incremental(release_key):
    part = Part("system", NEW, SYSTEM).add("REPLACE", [(0, 4)], data=noise(4, 3))
    part.add("REPLACE_BZ", [(6, 2)]).add("ZERO", [(4, 2)]).add("SOURCE_COPY", [(0, 4)], [(4, 4)])
    return Payload(release_key, part)


def test_a_full_payload_and_then_an_incremental(tmp_path, payload, incremental):
    run("ota", "extract", payload.save(tmp_path / "payload.bin"), "-o", "old")
    assert images(tmp_path / "old") == {"boot": BOOT, "system": SYSTEM}
    package = incremental.zip(tmp_path / "ota.zip", {"pre-build": "the/old/build"})
    assert "the/old/build" in run("ota", "extract", package, "-o", "new", status=1).text
    run("ota", "extract", package, "-o", "new", "--source", "old")
    assert images(tmp_path / "new") == {"boot": BOOT, "system": NEW}

    (tmp_path / "old/system.img").write_bytes(flip(SYSTEM, 5 * BLOCK))
    text = run("ota", "extract", package, "-o", "bad", "--source", "old", status=1).text
    assert all(words in text for words in ("system", "blocks 4-7", "the/old/build", "(20)"))
    assert not images(tmp_path / "bad")


def test_a_damaged_old_image_is_read_through_its_fec(tmp_path, release_key):
    new = noise(8)
    old = avb_image(new)
    part = Part("system", new, old).add("SOURCE_COPY", [(0, 8)], [(0, 8)])
    package = Payload(release_key, part).save(tmp_path / "payload.bin")
    (tmp_path / "old").mkdir()
    (tmp_path / "old/system.img").write_bytes(flip(old, 5 * BLOCK))
    run("ota", "extract", package, "-o", "new", "--source", "old")
    assert images(tmp_path / "new") == {"system": new}


def test_of_a_url_only_what_is_asked_for_is_fetched(tmp_path, payload):
    with WebServer(payload.zip(tmp_path / "ota.zip").read_bytes()) as server:
        run("ota", "extract", server.url, "-o", "out", "-p", "boot")
        assert server.sent_size < len(SYSTEM) // 8
        report = json.loads(run("ota", "inspect", server.url + "?hush", "--json").stdout)
    assert images(tmp_path / "out") == {"boot": BOOT}
    assert (report["kind"], report["package"]) == ("ab", server.url)
    assert [(p["name"], p["size"]) for p in report["partitions"]] == [
        ("boot", len(BOOT)),
        ("system", len(SYSTEM)),
    ]
    assert report["details"]["operations"] == {"REPLACE": "38", "REPLACE_XZ": "5"}


def test_an_image_with_the_wrong_hash_is_not_left(tmp_path):
    part = Part("boot", noise(1)).add("REPLACE", [(0, 1)], data=noise(1, 1))
    done = run("ota", "extract", Payload(None, part).save(tmp_path / "p"), "-o", "out", status=1)
    assert "boot fails verification" in done.text
    assert not images(tmp_path / "out")


def test_what_only_looks_like_a_payload_is_named(tmp_path):
    (tmp_path / "payload.bin").write_bytes(b"<html>Log in</html>")
    assert "it is a web page" in run("ota", "inspect", "payload.bin", status=1).text


def test_a_payload_that_was_compressed_again_extracts(tmp_path, payload):
    (tmp_path / "payload.bin").write_bytes(gzip.compress(payload.data, 0))
    deflated = payload.zip(tmp_path / "ota.zip", method=zipfile.ZIP_DEFLATED)
    for package, folder in ("payload.bin", "one"), (deflated, "two"):
        run("ota", "extract", package, "-o", folder)
        assert images(tmp_path / folder) == {"boot": BOOT, "system": SYSTEM}


def test_verify_checks_the_payload_too(tmp_path, release_key, payload):
    def verify(package, *options, status=0):
        done = run("ota", "verify", package, "-k", release_key, "--json", *options, status=status)
        return json.loads(done.stdout)

    assert verify(payload.zip(tmp_path / "ota.zip"))["payload_signer"]
    assert verify(payload.save(tmp_path / "payload.bin"))["verified"]
    (tmp_path / "payload.bin").write_bytes(flip(payload.data, payload.data_start))
    assert "(18)" in verify("payload.bin", status=1)["message"]

    payload.data = flip(payload.data, payload.data_start)
    signed_so = payload.zip(tmp_path / "flipped.zip")
    assert verify(signed_so, "--quick")["payload_hashed"] is False
    assert verify(signed_so, status=1)["reason"] == "payload"
    signed_so.write_bytes(flip(signed_so.read_bytes(), payload.data_start + 1000))
    assert verify(signed_so, status=1)["reason"] == "tampered"

    generate_key(tmp_path / "other", algorithm="ec")
    foreign = Payload(tmp_path / "other", full("boot", BOOT))
    foreign.key = release_key
    report = verify(foreign.zip(tmp_path / "resigned.zip"), status=1)
    assert (report["reason"], "(26)" in report["message"]) == ("payload", True)


SMALL = Payload(None, full("boot", bytes(3 * BLOCK), "REPLACE_BZ", 2).add("ZERO", [(1, 1)]))


@given(data=damaged(SMALL.data))
def test_a_damaged_payload_gives_our_error_or_the_right_image(tmp_path, data):
    try:
        made = extracted(data, "payload.bin", tmp_path)
    except UpdaterError:
        return
    assert made == [bytes(3 * BLOCK)]
