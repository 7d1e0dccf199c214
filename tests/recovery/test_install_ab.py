import errno
import os
import zipfile

import pytest

from tests.support.devices import BY_NAME
from tests.support.payloads import (
    BUILT,
    METADATA,
    PROPERTIES,
    Payload,
    ab_phone,
    assert_installed,
    full,
    noise,
)
from updater.device.bcb import read_bcb
from updater.device.virtual.device import VirtualDevice

RUNNING = PROPERTIES["ro.build.fingerprint"]
OLDER = {"post-timestamp": BUILT - 1}


@pytest.fixture
def phone(make_phone):
    properties = {"ro.build.version.security_patch": "2024-02-01", "ro.serialno": "S1"}
    phone = ab_phone(make_phone, properties=properties)
    phone.write("/data/photo", b"x")
    return phone


@pytest.fixture(scope="module")
def payload(release_key):
    return Payload(release_key, full("boot", noise(8)))


def running(phone):
    with phone.open() as device:
        return device.slot, device.properties()["ro.build.fingerprint"]


@pytest.mark.parametrize(
    "metadata",
    [
        {"pre-device": "other|demo", "serialno": "S0|S1", "pre-build": RUNNING},
        {"post-timestamp": BUILT, "post-security-patch-level": "2024-02-01"},
        {"post-security-patch-level": "2024-01-01", "spl-downgrade": "yes"},
    ],
)
def test_the_new_slot_runs_and_data_is_kept(phone, payload, metadata):
    assert phone.install(payload.zip(phone.scratch / "ota.zip", metadata)).success
    assert_installed(phone, payload)
    assert running(phone) == ("b", METADATA["post-build"])
    assert list(phone.tree("/data")) == ["/data/photo"]


def test_a_declared_downgrade_wipes(phone, payload):
    metadata = {**OLDER, "ota-downgrade": "yes", "pre-build": RUNNING}
    assert phone.install(payload.zip(phone.scratch / "ota.zip", metadata, POWERWASH="1")).success
    assert (running(phone)[0], phone.tree("/data")) == ("b", {})
    assert phone.read(BY_NAME + "misc")[:2048] == bytes(2048)


def test_a_powerwash_that_fails_is_made_in_the_next_boot(phone, payload, monkeypatch):
    faults, format_volume = [OSError(errno.EIO, "I/O error")] * 2, VirtualDevice.format

    def failing_twice(*arguments):
        if faults:
            raise faults.pop()
        format_volume(*arguments)

    monkeypatch.setattr(VirtualDevice, "format", failing_twice)
    outcome = phone.install(payload.zip(phone.scratch / "ota.zip", POWERWASH="1"))
    assert (outcome.summary, running(phone)[0]) == ("Data wipe complete", "b")
    assert phone.tree("/data") == {}


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [
        ({"ota-type": None}, "expects AB"),
        ({"pre-device": "other"}, "for product other but expected demo"),
        ({"pre-device": None}, "for product (none)"),
        ({"serialno": "S2"}, "for serial S2"),
        ({"pre-build": "another/build"}, "source build another/build"),
        ({"pre-build-incremental": "7"}, "source build 7"),
        (OLDER, "2023-11-14 22:13:19 UTC"),
        ({"post-timestamp": None}, "post-timestamp is missing"),
        ({**OLDER, "ota-downgrade": "yes"}, "must have a pre-build"),
        ({"post-security-patch-level": "2024-01-01"}, "SPL downgrade"),
    ],
)
def test_metadata_that_does_not_fit_the_device(phone, payload, metadata, cause):
    outcome = phone.install(payload.zip(phone.scratch / "ota.zip", metadata))
    assert (outcome.success, cause in outcome.detail) == (False, True), outcome.detail
    assert running(phone) == ("a", RUNNING)
    assert not any(phone.read(BY_NAME + "boot_b"))


def test_a_package_that_is_written_to_meanwhile_does_not_boot(phone, payload, monkeypatch):
    def touch_package(device, *_):
        with device.open_package(read_bcb(device).arguments[0].partition("=")[2]) as file:
            os.utime(file.fileno(), (0, 0))

    monkeypatch.setattr(VirtualDevice, "record_build", touch_package)
    outcome = phone.install(payload.zip(phone.scratch / "ota.zip", POWERWASH="1"))
    assert (outcome.success, "was written to" in outcome.detail) == (False, True)
    assert (running(phone)[0], phone.read("/data/photo")) == ("a", b"x")


def test_the_engines_refusal_has_its_code(phone):
    absent = Payload(phone.key, full("modem", noise(1)))
    outcome = phone.install(absent.zip(phone.scratch / "ota.zip", POWERWASH="1"))
    assert ("(7)" in outcome.summary, "modem_b" in outcome.detail) == (True, True)
    assert b"update_engine: 7" in phone.read("/cache/recovery/last_install")
    assert phone.read("/data/photo") == b"x"


def test_a_deflated_payload_and_a_device_without_slots(phone, make_phone, payload):
    deflated = payload.zip(phone.scratch / "deflated.zip", method=zipfile.ZIP_DEFLATED)
    assert "deflated" in phone.install(deflated).detail
    assert "no A/B slots" in make_phone().install(payload.zip(phone.scratch / "ota.zip")).detail
