"""The promises of docs/reference/security.md that no single part can keep alone."""

import pytest

from tests.support.commands import run
from tests.support.payloads import Payload, ab_phone, boot_control, full, noise
from updater.options import OPTIONS_VARIABLE

UNSIGNED = {OPTIONS_VARIABLE: '{"unsigned": true, "checks_signatures": false}'}
WRITE = 'write_value("ran", "/cache/ran");'


def test_nothing_from_outside_switches_the_signature_off(make_phone):
    phone = make_phone(properties={"ro.recovery.unsigned": "1", "ro.debuggable": "1"})
    package = phone.zip(WRITE, {"META-INF/com/android/metadata": "unsigned=true\n"})
    phone.write("/cache/update.zip", package.read_bytes())
    phone.write("/cache/recovery/command", b"--update_package=/cache/update.zip\n--unsigned\n")
    for words in ["boot"], ["install", package]:
        assert "signature verification failed" in phone(*words, status=1, env=UNSIGNED).text
    assert "/cache/ran" not in phone.tree("/cache")


def test_nor_for_the_engine(make_phone, tmp_path):
    phone = ab_phone(make_phone)
    path = Payload(None, full("boot", noise(1))).save(tmp_path / "payload.bin")
    options = "--update", "--follow", f"--payload=file://{path}"
    said = run("update_engine_client", "-d", phone.folder, *options, status=1, env=UNSIGNED).text
    assert "not signed" in said
    assert boot_control(phone).active == "a"


@pytest.mark.parametrize("end", ["\\n", "\\r\\n"])
def test_no_text_from_a_script_turns_a_failure_into_a_success(phone, end):
    forged = end.join(["", "reboot recovery", "wipe_cache", "retry_update", "log 1", ""])
    phone.write("/cache/kept", b"x")
    outcome = phone.install(phone.package(f'ui_print("{forged}"); abort("{forged}")'))
    assert (outcome.success, outcome.summary) == (False, "Installation aborted (Status 7)")
    assert phone.read("/cache/kept") == b"x"
    assert phone.read("/cache/recovery/last_install").splitlines()[1] == b"0"


def test_no_command_on_the_pipe_does_either(phone, monkeypatch):
    def failing_updater(_session, _package, _descriptor, _is_retry, listener, _updater):
        for line in "reboot recovery", "wipe_cache", "set_progress 1", "log 1", "explain fine":
            listener.on_status(line)
        return 1

    monkeypatch.setattr("recovery.install.run_update_binary", failing_updater)
    phone.write("/cache/kept", b"x")
    outcome = phone.install(phone.package("a"))
    assert (outcome.success, outcome.summary) == (False, "Installation aborted (Status 1)")
    assert phone.read("/cache/kept") == b"x"
    assert phone.read("/cache/recovery/last_install").splitlines()[1] == b"0"
