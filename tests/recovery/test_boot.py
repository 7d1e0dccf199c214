"""The boot protocol: where arguments come from, and what is left afterwards."""

import pytest

from recovery.boot import boot
from recovery.console import CallbackConsole
from recovery.events import Booted, Printed
from recovery.outcome import Next
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from updater.device.bcb import Bcb, read_bcb, write_bcb
from updater.device.fstab import parse_fstab
from updater.device.virtual.device import VirtualDevice
from updater.engine.switch import POWERWASH_ARGUMENTS
from updater.errors import DeviceError
from updater.options import RunOptions

COMMAND = "/cache/recovery/command"
INTENT = "/cache/recovery/intent"


def boot_once(phone, *arguments, on_event=None):
    with phone.open() as device:
        watch = (lambda event: on_event(device, event)) if on_event else (lambda event: None)
        return boot(device, CallbackConsole(watch), RunOptions(), arguments)


def events_of(phone, *arguments):
    events = []
    boot_once(phone, *arguments, on_event=lambda _, event: events.append(event))
    return events


def assert_finished(phone):
    assert phone.read(BY_NAME + "misc")[:2048] == bytes(2048)
    assert COMMAND not in phone.tree("/cache")


@pytest.mark.parametrize("winner", ["line", "bcb", "file"])
def test_the_command_line_outranks_the_bcb_which_outranks_the_file(phone, winner):
    phone.write(COMMAND, b"--send_intent=file\n")
    if winner != "file":
        with phone.open() as device:
            write_bcb(device, Bcb().asking_recovery_for(["--send_intent=bcb"]))
    boot_once(phone, *(["--send_intent", "line"] if winner == "line" else []))
    assert phone.read(INTENT) == winner.encode()
    assert_finished(phone)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_command_file_is_read_as_editors_save_it(phone, encoding):
    phone.write(COMMAND, "  --just_exit \r\n\r\n--send_intent=né\r\n".encode(encoding))
    assert boot_once(phone).outcome.summary == "Nothing to do"
    assert phone.read(INTENT) == "né".encode()


def test_arguments_are_in_the_bcb_before_any_work(phone):
    phone.write(COMMAND, b"--wipe_data\n--reason=test\n")
    seen = []

    def look(device, event):
        if event == Printed("Formatting /data..."):
            seen.append(read_bcb(device))

    boot_once(phone, on_event=look)
    assert [(bcb.command, bcb.arguments) for bcb in seen] == [
        ("boot-recovery", ["--wipe_data", "--reason=test"])
    ]


def test_an_unknown_argument_is_logged_and_skipped(phone):
    phone.write("/cache/junk", b"x")
    assert boot_once(phone, "--frobnicate=1", "--wipe_data=no", "--wipe_cache").outcome.success
    log = phone.read("/cache/recovery/last_log").decode()
    assert "Invalid command argument --frobnicate=1" in log
    assert "--wipe_data=no: it takes no value" in log
    assert "/cache/junk" not in phone.tree("/cache")


def test_a_command_line_too_long_for_the_bcb_changes_nothing(phone):
    phone.write("/data/photo", b"x")
    with pytest.raises(DeviceError, match="too long for the BCB"):
        boot_once(phone, "--wipe_data", "--reason=" + "x" * 800)
    assert phone.read("/data/photo") == b"x"


def test_a_command_file_too_long_for_the_bcb_is_refused_once(phone):
    phone.write("/data/photo", b"x")
    phone.write(COMMAND, b"--wipe_data\n--reason=" + b"x" * 800)
    outcome = boot_once(phone).outcome
    assert not outcome.success
    assert "too long for the BCB" in outcome.detail
    assert phone.read("/data/photo") == b"x"
    assert_finished(phone)


def test_wiping_data_takes_three_volumes_and_keeps_the_logs(phone):
    boot_once(phone, "--just_exit", "--reason=earlier")
    for path in "/data/a", "/cache/a", "/metadata/a", "/system/a", "/sdcard/a":
        phone.write(path, b"x")
    assert boot_once(phone, "--wipe_data", "--shutdown_after").next is Next.SHUTDOWN
    roots = "/data", "/cache", "/metadata", "/system", "/sdcard"
    assert [root for root in roots if f"{root}/a" in phone.tree(root)] == ["/system", "/sdcard"]
    assert b"earlier" in phone.read("/cache/recovery/last_log.1")


def test_a_wipe_zeroes_a_raw_volume_and_goes_on_past_one_that_is_absent(phone):
    entries = f"{BY_NAME}gone /data ext4 rw wait\n{BY_NAME}boot /metadata emmc rw wait\n"
    phone.write(BY_NAME + "boot", b"keys")
    with phone.open() as device:
        device.fstab = parse_fstab(entries.encode())
        outcome = boot(device, CallbackConsole(print), RunOptions(), ["--wipe_data"]).outcome
    assert outcome.summary == "Data wipe failed"
    assert outcome.detail.startswith("/data: the device has no partition")
    assert not any(phone.read(BY_NAME + "boot"))


def test_a_low_battery_stops_an_install_but_not_its_retry(phone, monkeypatch):
    monkeypatch.setattr(VirtualDevice, "battery_problem", lambda _device: "it has 3%")
    phone.write("/data/a.zip", phone.package('ui_print("hi")').read_bytes())
    assert boot_once(phone, "--update_package=/data/a.zip").outcome.detail == "it has 3%"
    assert b"error: 20" in phone.read("/cache/recovery/last_install")
    assert boot_once(phone, "--update_package=/data/a.zip", "--retry_count=1").outcome.success


def test_a_cache_that_cannot_be_mounted_can_be_wiped(phone):
    phone.write(BY_NAME + "cache", b"\xa5" * 8192)
    assert boot_once(phone).outcome.summary == "No command"
    assert phone.status()["last_install"] is None
    assert boot_once(phone, "--wipe_cache").outcome.success
    assert "/cache/recovery/last_log" in phone.tree("/cache")


def test_with_nobody_to_ask_the_prompt_wipes_nothing(phone):
    phone.write("/data/photo", b"x")
    assert boot_once(phone, "--prompt_and_wipe_data").outcome.summary == "Data was not wiped"
    assert phone.read("/data/photo") == b"x"
    assert_finished(phone)


def test_ten_earlier_logs_are_kept(phone):
    for number in range(13):
        boot_once(phone, "--just_exit", f"--reason=boot{number}.")
    assert b"boot12." in phone.read("/cache/recovery/last_log")
    assert b"boot2." in phone.read("/cache/recovery/last_log.10")
    assert "/cache/recovery/last_log.11" not in phone.tree("/cache")
    assert phone.read("/cache/recovery/log").count(b"Starting edify-recovery") == 13


def test_the_locale_is_remembered(phone):
    boot_once(phone, "--locale=fr-FR")
    boot_once(phone)
    assert phone.read("/cache/recovery/last_locale") == b"fr-FR"


def test_stages_start_at_one(phone):
    booted = events_of(phone, "--stages=3", "--reason=why", "--just_exit")[0]
    assert isinstance(booted, Booted)
    assert (booted.stage, booted.reason) == ("1/3", "why")


@pytest.mark.parametrize(
    ("argument", "path"),
    [("CACHE:a.zip", "/cache/a.zip"), ("SDCARD:/a.zip", "/sdcard/a.zip"), ("/data/a", "/data/a")],
)
def test_a_package_is_found_on_any_volume(phone, argument, path):
    phone.write(path, phone.package(MOUNT_SYSTEM + 'write_value("1", "/system/new")').read_bytes())
    assert boot_once(phone, f"--update_package={argument}").outcome.success
    assert phone.read("/system/new") == b"1"
    assert phone.read("/cache/recovery/last_install").split(b"\n")[:2] == [path.encode(), b"1"]


def test_a_missing_package_is_no_boot_loop(phone):
    phone.write(COMMAND, b"--update_package=/cache/none.zip")
    assert "has no file /cache/none.zip" in boot_once(phone).outcome.detail
    assert b"\n0\n" in phone.read("/cache/recovery/last_install")
    assert_finished(phone)


def test_the_ramdisk_lasts_until_the_next_boot(phone):
    phone.write("/tmp/a.zip", phone.package('write_value("1", "/tmp/made")').read_bytes())
    assert boot_once(phone, "--update_package=/tmp/a.zip").outcome.success
    assert phone.read("/tmp/made") == b"1"
    boot_once(phone)
    assert phone.tree("/tmp") == {}


@pytest.mark.parametrize(("slot", "wiped"), [("a", True), ("b", False)])
def test_an_updates_wipe_counts_only_if_its_slot_took_over(make_phone, slot, wiped):
    phone = make_phone(ab=True)
    phone.write("/data/photo", b"precious")
    with phone.open() as device:
        request = Bcb(status=f"wipe-for-slot-{slot}").asking_recovery_for(POWERWASH_ARGUMENTS)
        write_bcb(device, request)
    summary = boot_once(phone).outcome.summary
    assert summary == ("Data wipe complete" if wiped else "Nothing to do")
    assert ("/data/photo" not in phone.tree("/data")) == wiped
    assert_finished(phone)
