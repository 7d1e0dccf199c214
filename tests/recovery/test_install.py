"""Installs through RecoverySystem, with the updater as a real child process."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from keys.errors import TamperedError
from keys.generate import generate_key
from recovery.events import Booted, Printed, Progress
from recovery.system import RecoverySystem
from tests.support.commands import environment, needs
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, sign

MISC = f'"{BY_NAME}misc"'
CHANGE_SYSTEM = MOUNT_SYSTEM + 'write_value("new", "/system/file");'
ARM_ELF = b"\x7fELF\x02\x01\x01".ljust(18, b"\0") + b"\xb7\0"


def install_watching(phone, package):
    events = []
    outcome = RecoverySystem(phone.folder, on_event=events.append).install_package(package)
    return outcome, events


def printed(events):
    return [event.text for event in events if isinstance(event, Printed)]


def test_an_install_reports_and_leaves_the_new_build(phone):
    entries = {"META-INF/com/android/metadata": "post-build=a/b/virtual:1\npost-timestamp=5"}
    script = CHANGE_SYSTEM + 'ui_print("hi"); write_value("ro.new=1", "/system/build.prop");'
    outcome, events = install_watching(phone, phone.package(script, entries, ARM_ELF))
    assert outcome.success
    assert printed(events) == ["hi"]
    assert Progress(0.25) in events
    assert b"(ELF, AArch64) is replaced by the built-in" in phone.read("/cache/recovery/last_log")
    status = phone.status()
    expected = {"ro.build.fingerprint": "a/b/virtual:1", "ro.build.date.utc": "5", "ro.new": "1"}
    assert expected.items() <= status["properties"].items()
    assert status["last_install"]["success"]
    assert phone.tree("/ota_package") == {}


def unsigned(phone):
    return phone.zip(CHANGE_SYSTEM)


def truncated(phone):
    package = phone.package(CHANGE_SYSTEM)
    package.write_bytes(package.read_bytes()[:-300])
    return package


def tampered(phone):
    package = phone.package(CHANGE_SYSTEM)
    package.write_bytes(package.read_bytes().replace(b"updater-script", b"updater-scripT"))
    return package


def signed_by_another(phone):
    generate_key(phone.scratch / "other")
    return sign(phone.zip(CHANGE_SYSTEM), phone.scratch / "other")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (unsigned, "not signed"),
        (truncated, "truncated"),
        (tampered, "changed"),
        (signed_by_another, "CN=other"),
    ],
)
def test_a_bad_package_is_refused_with_its_cause_and_writes_nothing(phone, make, cause):
    outcome = phone.install(make(phone))
    assert not outcome.success
    assert cause in outcome.detail
    assert phone.tree("/system") == phone.tree("/data") == {}
    status = phone.status()
    assert status["bcb"]["command"] == ""
    assert "error: 21" in status["last_install"]["details"]


def test_a_device_with_no_key_trusts_nobody(make_phone):
    phone = make_phone(trust_stores={})
    assert not phone.install(phone.package(CHANGE_SYSTEM)).success
    assert phone.tree("/system") == {}


def test_verify_package_reports_progress_and_raises(phone):
    system, fractions = RecoverySystem(phone.folder), []
    system.verify_package(phone.package("1"), fractions.append)
    assert fractions[-1] == 1
    with pytest.raises(TamperedError):
        system.verify_package(tampered(phone))


def test_the_main_system_asks_for_wipes(phone):
    system = RecoverySystem(phone.folder)
    phone.write("/data/photo", b"x")
    phone.write("/cache/junk", b"x")
    assert system.reboot_wipe_cache().success
    assert (list(phone.tree("/data")), "/cache/junk" in phone.tree("/cache")) == (
        ["/data/photo"],
        False,
    )
    assert system.reboot_wipe_user_data(reason="sold").success
    assert phone.tree("/data") == {}
    assert b"reason is [sold]" in phone.read("/cache/recovery/last_log")


def test_a_failed_script_shows_its_line_and_the_values(phone):
    script = 'ui_print("a");\ngetprop("ro.product.device") == "x" || abort("E3004: wrong");\n'
    outcome = phone.install(phone.package(script))
    assert outcome.summary == "Installation aborted (Status 7)"
    for part in "E3004: wrong", "updater-script:2:", "^", '"virtual"':
        assert part in outcome.detail
    assert "error: 3004" in phone.status()["last_install"]["details"]


@pytest.mark.parametrize(
    ("script", "updater", "cause"),
    [
        ('ui_print("a");\r\n', ARM_ELF, "CRLF"),
        (None, ARM_ELF, "has no entry META-INF/com/google/android/updater-script"),
        ("1", None, "update-binary"),
        ("1", b"echo", "neither an ELF program nor a script"),
    ],
)
def test_a_package_that_cannot_run_says_why(phone, script, updater, cause):
    outcome = phone.install(phone.package(script, updater=updater))
    assert not outcome.success
    assert cause in outcome.detail


@pytest.mark.parametrize(("ending", "wiped"), [("", True), ("abort()", False)])
def test_wipe_cache_takes_effect_only_after_a_success(phone, ending, wiped):
    phone.write("/cache/junk", b"x")
    phone.install(phone.package(f"wipe_cache(); {ending}"))
    assert ("/cache/junk" not in phone.tree("/cache")) == wiped
    assert phone.status()["last_install"]["success"] == wiped


def test_a_package_in_three_stages(phone):
    script = f"""
        ui_print("at " + get_stage({MISC}));
        if get_stage({MISC}) == "2/3" then
            set_stage({MISC}, "3/3"); reboot_now({MISC}, "recovery");
        else if get_stage({MISC}) == "3/3" then
            {CHANGE_SYSTEM} set_stage({MISC}, "");
        else
            set_stage({MISC}, "2/3"); reboot_now({MISC}, "");
        endif endif;"""
    outcome, events = install_watching(phone, phone.package(script))
    assert outcome.summary == "Install complete"
    assert [text for text in printed(events) if text.startswith("at")] == ["at", "at 2/3", "at 3/3"]
    assert phone.read("/system/file") == b"new"
    assert phone.read(BY_NAME + "misc")[:2048] == bytes(2048)


def test_a_package_that_reboots_for_ever_is_stopped(phone, monkeypatch):
    monkeypatch.setattr("recovery.bootloader.MAX_BOOTS", 3)
    assert phone.install(phone.package(f'reboot_now({MISC}, "recovery")')).summary == "Boot loop"
    assert phone.status()["bcb"]["command"] == ""


@needs("pgrep")
@pytest.mark.parametrize("victim", ["recovery", "updater"])
def test_a_kill_in_mid_install(phone, victim):
    script = f"""if read_file("/cache/once") then {CHANGE_SYSTEM} else
        write_value("1", "/cache/once"); ui_print("waiting"); sleep(60); endif"""
    argv = ["recovery", "install", "-d", phone.folder, "--json", phone.package(script)]
    with subprocess.Popen(argv, env=environment(), stdout=subprocess.PIPE) as recovery:
        events = map(json.loads, recovery.stdout)
        next(event for event in events if event.get("text") == "waiting")
        if victim == "recovery":
            recovery.kill()
        else:
            children = subprocess.check_output(["pgrep", "-P", str(recovery.pid)])
            os.kill(int(children), signal.SIGKILL)
            assert "killed by signal 9" in list(events)[-1]["summary"]
    if victim == "recovery":
        assert "Retry attempt: 1" in phone("reboot").text
        assert phone.read("/system/file") == b"new"
    assert phone.status()["bcb"]["command"] == ""


def shell_package(phone, body):
    return phone.package(updater=f"#!/sbin/sh\nPIPE=/proc/self/fd/$2\n{body}\n".encode())


@needs("bwrap", "busybox")
def test_retries_stop_after_four(phone):
    package = shell_package(phone, 'echo "ui_print [$4]" >$PIPE; echo retry_update >$PIPE; exit 1')
    outcome, events = install_watching(phone, package)
    assert not outcome.success
    assert sum(isinstance(event, Booted) for event in events) == 5
    assert [text for text in printed(events) if text.startswith("[")] == ["[]"] + ["[retry]"] * 4
    assert "retry: 4" in phone.status()["last_install"]["details"]


@needs("bwrap", "busybox")
def test_a_flood_and_nonsense_on_the_pipe_do_no_harm(phone):
    body = """{
        head -c 3000000 /dev/urandom; echo; yes 'log a line' | head -n 5000
        echo 'progress nan x'; echo 'set_progress'; echo 'ui_print still here'
    } >$PIPE"""
    outcome, events = install_watching(phone, shell_package(phone, body))
    assert outcome.success
    assert printed(events) == ["still here"]
    assert len(phone.read("/cache/recovery/last_log")) < 2_000_000
    assert len(phone.status()["last_install"]["details"]) < 300


def test_control_characters_reach_neither_the_terminal_nor_the_log(phone):
    package = phone.package('ui_print("a\\x1b[2Jb\\x07"); abort("c\\x1b]0;title\\x07")')
    output = phone("install", package, status=1).stdout
    for text in output, phone.read("/cache/recovery/last_log"):
        assert b"a\\x1b[2Jb\\x07" in text
        assert not {0x1B, 0x07} & set(text)


def test_a_folder_named_like_our_code_is_not_imported_by_the_updater(phone, tmp_path):
    (tmp_path / "updater").mkdir()
    Path(tmp_path, "updater/__init__.py").write_text("raise SystemExit(9)")
    assert "Install complete" in phone("install", phone.package("1"), cwd=tmp_path).text
