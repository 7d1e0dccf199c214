import json

import pytest

from tests.support.commands import run
from tests.support.devices import BY_NAME
from tests.support.payloads import (
    BUILT,
    METADATA,
    Payload,
    ab_phone,
    assert_installed,
    boot_control,
    full,
    lines,
    noise,
)
from tests.support.web import WebServer, loopback_certificate
from updater.base.sizes import MIB


@pytest.fixture
def phone(make_phone):
    return ab_phone(make_phone)


@pytest.fixture(scope="module")
def payload(release_key):
    return Payload(release_key, full("boot", noise(8)))


def client(phone, *arguments, **options):
    return run("update_engine_client", "-d", phone.folder, *arguments, **options)


def test_androids_command_line_with_a_powerwash(phone, payload):
    package = payload.zip(phone.scratch / "ota.zip")
    phone.write("/data/photo", b"x")
    done = client(
        phone,
        *("--update", "--follow", f"--payload=file://{package}"),
        f"--offset={package.read_bytes().index(b'CrAU')}",
        f"--size={len(payload.data)}",
        f"--headers={lines(payload.headers(POWERWASH='1'))}",
    )
    assert "onStatusUpdate(UPDATE_STATUS_DOWNLOADING (3), " in done.text
    assert "onPayloadApplicationComplete(ErrorCode::kSuccess (0))" in done.text
    bcb = phone.status()["bcb"]
    assert bcb["command"] == "boot-recovery"
    assert bcb["arguments"] == ["--wipe_data", "--reason=wipe_data_from_ota"]
    assert "running in slot b" in phone("reboot").text
    assert "/data/photo" not in phone.tree("/data")
    assert phone.status()["properties"]["ro.build.fingerprint"] == METADATA["post-build"]


def test_a_zip_over_https_as_json(phone, payload):
    certificate = loopback_certificate(phone.scratch / "server.pem")
    with WebServer(payload.zip(phone.scratch / "ota.zip").read_bytes(), certificate) as server:
        arguments = "--update", "--follow", "--json", f"--payload={server.url}"
        done = client(phone, *arguments, env={"SSL_CERT_FILE": certificate})
    last = json.loads(done.stdout.splitlines()[-1])
    assert (last["event"], last["code"], last["name"]) == ("complete", 0, "kSuccess")
    assert_installed(phone, payload)


def test_a_later_follow_hears_how_it_ended(phone):
    Payload(phone.key, full("boot", noise(1)), max_timestamp=BUILT - 1).save(phone.scratch / "old")
    client(phone, "--update", "--payload=old", cwd=phone.scratch)
    assert "kPayloadTimestampError (51)" in client(phone, "--follow", status=1).text


def test_an_update_is_suspended_canceled_resumed_and_taken_back(phone):
    payload = Payload(phone.key, full("system", noise(256)))
    with WebServer(payload.data) as server:
        server.stall_at = len(payload.data) // 2
        update = "--update", f"--payload={server.url}", "--headers=SWITCH_SLOT_ON_REBOOT=0"
        client(phone, *update)
        assert "suspended" in client(phone, "--suspend").text
        assert "is canceled" in client(phone, "--cancel").text
        client(phone, *update)
        client(phone, "--suspend")
        server.release()
        assert "kUpdatedButNotActive (52)" in client(phone, "--resume", "--follow").text
    assert_installed(phone, payload)
    for take_back in "--switch_slot=false", "--reset_status":
        client(phone, "--switch_slot=true")
        assert boot_control(phone).active == "b"
        assert "UPDATE_STATUS_IDLE" in client(phone, take_back).text
        assert boot_control(phone).active == "a"


def test_headers_on_one_line_are_error_32(phone, payload):
    headers = lines(payload.headers()).replace("\n", " ")
    done = client(phone, "--update", "--payload=payload.bin", f"--headers={headers}", status=1)
    assert "(32)" in done.text
    assert "one to a line" in done.text


def test_verify_and_allocate_need_only_the_metadata(make_phone):
    phone = ab_phone(make_phone, {"system": (MIB, "main")}, super_size=3 * MIB)
    for blocks, status, verdict in (400, 0, "is applicable"), (600, 1, "is not applicable"):
        payload = Payload(phone.key, full("system", noise(blocks)))
        (metadata := phone.scratch / "metadata").write_bytes(payload.data[: payload.data_start])
        assert verdict in client(phone, "--verify", f"--metadata={metadata}", status=status).text
        done = client(phone, "--allocate", f"--metadata={metadata}", status=status)
    assert f"required {600 * 4096} bytes" in done.text
    assert len(phone.read(BY_NAME + "system_b")) == 400 * 4096


def test_the_other_spellings_of_androids_flags(phone, payload):
    path = payload.save(phone.scratch / "payload.bin")
    flags = "-update", "--follow=true", "--nocancel", "--resume=false", f"-payload={path}"
    assert "kSuccess (0)" in client(phone, *flags).text
    assert "give one of" in client(phone, "--update=false", status=2).text
    assert "--follow" in client(phone, "--follow=maybe", status=2).text


def test_wrong_usage_and_no_device(phone, tmp_path):
    assert "needs --payload" in client(phone, "--update", status=2).text
    assert "give one of" in client(phone, "--cancel", "--resume", status=2).text
    done = run("update_engine_client", "-d", tmp_path / "none", "--status", status=1)
    assert "not a virtual device" in done.text
    assert not (tmp_path / "none").exists()
