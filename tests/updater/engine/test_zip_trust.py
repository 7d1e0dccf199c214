"""A zip's word about a signed payload counts only under the zip's own signature."""

import contextlib
import zipfile

import pytest

from tests.support.devices import BY_NAME
from tests.support.payloads import BUILT, Payload, Writes, ab_phone, apply, full, noise
from tests.support.web import WebServer
from updater.device.trust import verify_for_device
from updater.engine import zip_trust

ORDERS = ["POWERWASH=1", "SPL_DOWNGRADE=1", "SWITCH_SLOT_ON_REBOOT=0", "RUN_POST_INSTALL=0"]


@pytest.fixture
def phone(make_phone):
    return ab_phone(make_phone)


@pytest.fixture
def payload(phone):
    return Payload(phone.key, full("boot", noise(40)))


@pytest.fixture(params=["file", "http"])
def locate(request):
    with contextlib.ExitStack() as stack:
        if request.param == "file":
            yield str
        else:
            yield lambda path: stack.enter_context(WebServer(path.read_bytes())).url


def edited(package, entry, edit):
    """A copy that keeps the signature, which no longer holds."""
    copy = package.with_name("edited.zip")
    with zipfile.ZipFile(package) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == entry else old.read(name))
        new.comment = old.comment
    return copy


def with_header(package, line):
    return edited(package, "payload_properties.txt", lambda text: text + f"{line}\n".encode())


def wipes(phone):
    return b"--wipe_data" in phone.read(BY_NAME + "misc")


@pytest.mark.parametrize("order", ORDERS)
def test_an_order_added_after_signing_is_refused(phone, payload, locate, order):
    forged = with_header(payload.zip(phone.scratch / "ota.zip"), order)
    result = apply(phone, locate(forged), storage=(writes := Writes()))
    assert (result.code, writes.changed) == (26, set())
    assert f"says {order}" in result.message
    assert "changed after it was signed" in result.message


def test_a_signed_order_is_obeyed(phone, payload, locate):
    assert apply(phone, locate(payload.zip(phone.scratch / "ota.zip", POWERWASH="1"))).code == 0
    assert wipes(phone)


@pytest.mark.parametrize("word", ["0", "1"])
def test_the_caller_needs_no_signature_and_outranks_the_zip(phone, payload, word):
    forged = with_header(payload.zip(phone.scratch / "ota.zip"), "POWERWASH=1")
    assert apply(phone, forged, {"POWERWASH": word}).code == 0
    assert wipes(phone) == (word == "1")


def test_a_zip_that_orders_nothing_is_downloaded_once(phone):
    package = Payload(phone.key, full("system", noise(500))).zip(phone.scratch / "ota.zip")
    with WebServer(package.read_bytes()) as server:
        assert apply(phone, server.url).code == 0
    assert server.sent_size < 1.2 * len(server.data)


def test_a_server_cannot_show_one_zip_and_have_another_verified(phone, payload, monkeypatch):
    genuine = payload.zip(phone.scratch / "ota.zip", POWERWASH="0")
    forged = edited(
        genuine, "payload_properties.txt", lambda text: text.replace(b"H=0\n", b"H=1\n")
    )
    honest = genuine.read_bytes()

    def verifying(*arguments):
        server.data = honest
        return verify_for_device(*arguments)

    monkeypatch.setattr(zip_trust, "verify_for_device", verifying)
    with WebServer(forged.read_bytes()) as server:
        result = apply(phone, server.url)
    assert "changed while it was read" in result.message
    assert not wipes(phone)


@pytest.mark.parametrize(("is_signed", "date"), [(True, 5), (False, BUILT + 100)])
def test_only_signed_metadata_moves_the_date_that_guards_against_downgrades(
    phone, payload, is_signed, date
):
    package = payload.zip(phone.scratch / "ota.zip", {"post-timestamp": "5"})
    assert apply(phone, package if is_signed else phone.scratch / "ota.zip").code == 0
    phone("reboot")
    assert phone.status()["properties"]["ro.build.date.utc"] == str(date)
