"""After the update is written: booting it, going back, merging, wiping and recovery's installs."""

import errno
import json
import struct

import pytest

from recovery.bootloader import power_cycle
from recovery.console import CallbackConsole
from recovery.events import Printed
from recovery.system import RecoverySystem
from tests.support.commands import run
from tests.support.devices import BY_NAME
from tests.support.payloads import (
    BLOCK,
    Writes,
    ab_phone,
    apply,
    assert_installed,
    boot_control,
    full,
    noise,
)
from tests.support.virtual_ab import (
    OLD,
    ROOMY,
    assert_old,
    compressed,
    half_merge,
    incremental,
    merge,
    moved,
    reboot,
    snapshot_payload,
    snapshots,
    virtual_ab_phone,
    whole,
)
from updater.base.sizes import MIB
from updater.device.slots import write_boot_control
from updater.device.virtual.device import VirtualDevice
from updater.engine import maintenance
from updater.engine.update import attempt_on
from updater.options import RunOptions

VENDOR_COW = "/data/gsi/ota/vendor_b-cow-img.img"


@pytest.fixture
def phone(make_phone):
    return virtual_ab_phone(make_phone)


@pytest.fixture
def payload(phone):
    """It has been applied, and waits for a reboot."""
    payload = incremental(phone.key, settings=compressed())
    assert apply(phone, payload).code == 0
    return payload


def records(phone):
    return {path.removeprefix("/metadata/ota/") for path in phone.tree("/metadata/ota")}


def message(phone):
    return struct.unpack_from("<BIBB", phone.read(f"{BY_NAME}misc"), 32768)


def wipe(phone):
    return RecoverySystem(phone.folder).reboot_wipe_user_data()


def is_wiped(phone):
    return "/data/photo" not in phone.tree("/data")


def maintain(phone, action, *arguments):
    with phone.open() as device, attempt_on(device) as attempt:
        return action(attempt, *arguments)


def test_androids_files_and_message_follow_the_update(phone, payload):
    assert records(phone) == {
        *("state", "snapshot-boot", "old-partition-metadata"),
        *("snapshots", "snapshots/system_b", "snapshots/vendor_b"),
    }
    assert phone.read("/metadata/ota/snapshot-boot") == b"_a"
    assert phone.read("/metadata/ota/state").startswith(b"\x08\x02")
    assert message(phone) == (2, 0x56740AB0, 2, 0)
    half_merge(phone)
    assert (message(phone)[2], boot_control(phone).a.bootable) == (3, False)
    assert [each["state"] for each in snapshots(phone)["partitions"]] == ["merging", "merged"]
    assert_installed(phone, payload)
    assert (reboot(phone), merge(phone).code) == ("b", 0)
    assert (records(phone), message(phone)[2], phone.tree("/data/gsi/ota")) == ({"state"}, 0, {})
    assert_installed(phone, payload)


def test_the_commands_tell_the_whole_story(phone):
    def client(*words, status=0):
        return run("update_engine_client", "-d", phone.folder, *words, status=status).text

    payload = whole(phone.key)
    client("--update", "--follow", f"--payload={payload.zip(phone.scratch / 'ota.zip')}")
    assert "has not booted yet" in client("--merge", status=1)
    assert reboot(phone) == "b"
    assert "Snapshots: unverified, from slot a to b\n  system_b  " in phone("status").text
    assert "it is a snapshot" in phone("push", __file__, f"{BY_NAME}system_b", status=1).text
    phone("slot", "--mark-successful")
    said = client("--merge")
    assert "UPDATE_STATUS_CLEANUP_PREVIOUS_UPDATE (11), 1.00" in said
    assert "NEED_REBOOT" not in said
    assert phone.status()["snapshots"]["state"] == "none"
    assert "have gone to slot b" in phone("slot", "--set-active", "a", status=1).text
    assert_installed(phone, payload)


def test_no_merge_before_the_slot_is_marked_successful(phone, payload):
    reboot(phone)
    assert "not marked successful" in merge(phone, successful=False).message
    assert_old(phone)


def test_a_slot_that_fails_is_rolled_back_and_discarded(phone, payload):
    assert reboot(phone, new_slot_fails=True) == "a"
    assert "rollback-indicator" in records(phone)
    assert snapshots(phone)["rolled_back"]
    assert merge(phone).code == 0
    assert (records(phone), phone.tree("/data/gsi/ota"), message(phone)[2]) == ({"state"}, {}, 0)
    assert_old(phone)
    assert (apply(phone, payload).code, reboot(phone)) == (0, "b")


def test_resetting_discards_what_has_not_booted(phone, payload):
    maintain(phone, maintenance.reset_status)
    assert (records(phone), phone.tree("/data/gsi/ota"), reboot(phone)) == ({"state"}, {}, "a")
    assert phone.read(f"{BY_NAME}system_b") == b""
    assert (apply(phone, payload).code, reboot(phone)) == (0, "b")
    maintain(phone, maintenance.reset_status)
    assert_installed(phone, payload)


def test_a_switch_that_is_taken_back_can_be_made_again(phone, payload):
    maintain(phone, maintenance.undo_switch)
    assert (reboot(phone), merge(phone).code, snapshots(phone)["state"]) == ("a", 0, "initiated")
    assert "awaits --switch_slot=true" in phone("slot", "--set-active", "b", status=1).text
    assert maintain(phone, maintenance.switch_slot, None) == 0
    assert (reboot(phone), merge(phone).code) == ("b", 0)
    assert_installed(phone, payload)


def test_the_next_update_merges_the_last_and_goes_back_to_slot_a(phone, payload):
    reboot(phone)
    wrong = snapshot_payload(phone.key, moved("system", OLD["system"], [(9, 50)]))
    assert (apply(phone, wrong).code, snapshots(phone)["state"]) == (20, "unverified")
    second = snapshot_payload(phone.key, moved("system", payload.parts[1].new, [(9, 80), (0, 9)]))
    assert apply(phone, second).code == 0
    assert_installed(phone, payload)
    assert (reboot(phone), merge(phone).code) == ("a", 0)
    assert_installed(phone, second, "a")


def flip_a_byte_of_data(phone):
    """Noise is stored plain, so nothing in the format can tell."""
    cow = bytearray(phone.read(path := VENDOR_COW.replace("vendor", "system")))
    cow[cow.index(noise(1, 5))] ^= 1
    phone.write(path, cow)


DAMAGE = {
    "data": (flip_a_byte_of_data, "should have"),
    "header": (lambda p: p.write(f"{BY_NAME}system_b-cow", b"junk"), "it starts with 6a756e6b"),
    "cut short": (lambda p: p.write(VENDOR_COW, p.read(VENDOR_COW)[:-1]), "and should have"),
    "old slot": (lambda p: p.write(f"{BY_NAME}system_a", b"rooted"), "old slot was changed"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cow_is_refused_before_the_base_is_touched(phone, payload, damage):
    reboot(phone)
    spoil, cause = DAMAGE[damage]
    spoil(phone)
    result = merge(phone, storage=(writes := Writes()))
    assert (result.code, writes.changed) == (61, set())
    assert "is damaged" in result.message
    assert cause in result.message
    assert "--set-active a" in result.message


def test_a_slot_whose_cow_is_gone_falls_back_with_the_cause(phone, payload):
    with phone.open() as device, device.mounted("/data"):
        device.files.remove(VENDOR_COW)
    assert "Slot b cannot boot: the COW vendor_b-cow is damaged" in phone("reboot").text
    assert phone.status()["slot"] == "a"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("snapshots/system_b", "not the record of"), ("old-partition-metadata", "no geometry")],
)
def test_an_emptied_record_stops_a_merge(phone, payload, name, cause):
    reboot(phone)
    phone.write(f"/metadata/ota/{name}", b"")
    assert cause in merge(phone).message
    assert_old(phone)


def test_a_lost_record_is_not_taken_for_a_partition_with_no_snapshot(phone, payload):
    reboot(phone)
    with phone.open() as device, device.mounted("/metadata"):
        device.files.remove("/metadata/ota/snapshots/system_b")
    result = merge(phone)
    assert (result.code, "system_b has a snapshot, and its record" in result.message) == (61, True)
    assert_old(phone)


@pytest.mark.parametrize("state", [b"\xff", b""])
def test_a_damaged_state_file_is_not_taken_for_no_update(phone, payload, state):
    half_merge(phone)
    phone.write("/metadata/ota/state", state)
    assert wipe(phone).success
    assert_installed(phone, payload)


def test_flashing_super_cancels_the_update(phone):
    stock = phone.read(f"{BY_NAME}super")
    assert (apply(phone, whole(phone.key)).code, reboot(phone)) == (0, "b")
    phone.write(f"{BY_NAME}super", stock)
    assert (merge(phone).code, snapshots(phone)["state"]) == (0, "none")
    assert boot_control(phone).a.bootable
    assert_old(phone)


def test_a_powerwash_merges_first(phone):
    payload = incremental(phone.key)
    assert apply(phone, payload, payload.headers(POWERWASH="1")).code == 0
    assert "allow-forward-merge" in records(phone)
    assert (reboot(phone), is_wiped(phone), boot_control(phone).a.bootable) == ("b", True, False)
    assert_installed(phone, payload)


def test_a_powerwash_with_a_damaged_cow_undoes_its_update(phone):
    payload = incremental(phone.key)
    assert apply(phone, payload, payload.headers(POWERWASH="1")).code == 0
    flip_a_byte_of_data(phone)
    assert (reboot(phone), is_wiped(phone), snapshots(phone)["state"]) == ("a", False, "none")
    assert_old(phone)


def test_a_powerwash_outlasts_storage_that_fails(phone):
    class FullMetadata(Writes):
        def before(self, operation):
            if "metadata@" in operation.name and operation.data:
                raise OSError(errno.ENOSPC, "No space left on device")

    payload = incremental(phone.key)
    assert apply(phone, payload, payload.headers(POWERWASH="1")).code == 0
    with phone.open(observer=FullMetadata()) as device:
        outcome = power_cycle(device, CallbackConsole(lambda _event: None), RunOptions())
        assert (outcome.success, device.slot) == (False, "a")
    assert (reboot(phone), is_wiped(phone)) == ("b", True)
    assert_installed(phone, payload)


@pytest.mark.parametrize("has_booted", [False, True])
def test_any_other_wipe_before_the_merge_goes_back(phone, payload, has_booted):
    if has_booted:
        reboot(phone)
    outcome = wipe(phone)
    assert "slot a boots again" in outcome.warnings[0]
    assert (reboot(phone), is_wiped(phone), boot_control(phone).b.bootable) == ("a", True, False)
    assert message(phone)[2] == 0
    assert_old(phone)


def test_a_wipe_merges_if_there_is_no_slot_to_go_back_to(phone, payload):
    reboot(phone)
    control = boot_control(phone).with_unbootable("a")
    with phone.open() as device:
        write_boot_control(device, control)
    assert (wipe(phone).success, reboot(phone)) == (True, "b")
    assert_installed(phone, payload)


def test_a_wipe_finishes_a_merge(phone, payload):
    half_merge(phone)
    assert (wipe(phone).success, is_wiped(phone), reboot(phone)) == (True, True, "b")
    assert_installed(phone, payload)


def test_a_merge_that_cannot_finish_stops_a_wipe_and_not_a_full_install(phone, payload):
    half_merge(phone)
    phone.write(f"{BY_NAME}system_b-cow", b"junk")
    outcome = wipe(phone)
    assert (outcome.success, is_wiped(phone)) == (False, False)
    assert "Data wipe refused" in outcome.summary
    assert "system_b-cow is damaged" in outcome.detail
    rescue = whole(phone.key)
    assert phone.install(rescue.zip(phone.scratch / "ota.zip")).success
    assert (reboot(phone), snapshots(phone)["state"], message(phone)[2]) == ("a", "none", 0)
    assert_installed(phone, rescue, "a")


def test_a_full_package_rescues_a_merge_whose_metadata_is_lost(phone, payload):
    half_merge(phone)
    phone.write(f"{BY_NAME}metadata", noise(4))
    assert "cannot be mounted" in snapshots(phone)["problem"]
    rescue = whole(phone.key)
    assert phone.install(rescue.zip(phone.scratch / "ota.zip")).success
    assert (reboot(phone), message(phone)[2]) == ("a", 0)
    assert_installed(phone, rescue, "a")


def test_a_wipe_goes_on_if_metadata_cannot_be_mounted(phone):
    phone.write(f"{BY_NAME}metadata", noise(4))
    assert "/metadata" in apply(phone, whole(phone.key)).message
    assert (wipe(phone).success, is_wiped(phone)) == (True, True)


@pytest.mark.parametrize("headers", [{}, {"POWERWASH": "1"}])
def test_recovery_uses_snapshots_that_fit_in_super(make_phone, headers):
    phone = virtual_ab_phone(make_phone, ROOMY)
    payload = incremental(phone.key)
    outcome = phone.install(payload.zip(phone.scratch / "ota.zip", **headers))
    assert (outcome.success, outcome.warnings, is_wiped(phone)) == (True, (), bool(headers))
    assert snapshots(phone)["state"] == ("none" if headers else "unverified")
    assert_installed(phone, payload)


def test_recovery_says_first_that_a_full_package_takes_the_old_slots_space(phone):
    def on_event(event):
        if isinstance(event, Printed) and "There is no way back" in event.text:
            seen.append((phone.folder / "partitions/super.img").read_bytes())

    payload, seen, before = whole(phone.key), [], phone.read(f"{BY_NAME}super")
    package = payload.zip(phone.scratch / "ota.zip")
    assert RecoverySystem(phone.folder, on_event=on_event).install_package(package).success
    assert seen[0] == before
    assert (reboot(phone), boot_control(phone).a.bootable) == ("b", False)
    assert snapshots(phone)["state"] == "none"
    assert_installed(phone, payload)


def test_recovery_refuses_what_needs_the_old_slot(phone):
    before = phone.read(f"{BY_NAME}super")
    partial = snapshot_payload(phone.key, full("system", noise(100)), partial_update=True)
    for payload, kind in (incremental(phone.key), "an incremental"), (partial, "a partial"):
        outcome = phone.install(payload.zip(phone.scratch / "ota.zip"))
        assert "kNotEnoughSpace (60)" in outcome.summary
        assert f"this is {kind} one" in outcome.detail
    assert (phone.read(f"{BY_NAME}super"), reboot(phone)) == (before, "a")


def test_no_snapshots_are_written_that_nothing_could_boot(phone, monkeypatch):
    for places, code in ((), 7), (["super"], 60):
        monkeypatch.setattr(VirtualDevice, "boots_snapshots_from", places)
        result = apply(phone, whole(phone.key), storage=(writes := Writes()))
        assert (result.code, writes.changed) == (code, set())
        assert "ro.recovery.boots_snapshots_from" in result.message


def test_only_a_virtual_ab_device_has_format_2(make_phone):
    """One of format 1 stays plain A/B whatever its properties say."""
    phone = ab_phone(make_phone, {"system": (64 * BLOCK, "main")}, super_size=2 * MIB)
    state = json.loads((path := phone.folder / "device.json").read_text())
    assert (state["format"], "virtual_ab" in state) == (1, False)
    state["properties"]["ro.virtual_ab.enabled"] = "true"
    path.write_text(json.dumps(state))
    payload = snapshot_payload(phone.key, full("system", noise(9)))
    assert (apply(phone, payload).code, reboot(phone), merge(phone).code) == (0, "b", 0)
    assert (phone.status()["snapshots"], json.loads(path.read_text())["format"]) == (None, 1)
    assert boot_control(phone).a.bootable


def test_records_of_a_later_format_are_left_alone(phone, payload):
    assert json.loads((phone.folder / "device.json").read_text())["format"] == 2
    phone.write("/metadata/ota/state", phone.read("/metadata/ota/state") + b"\xc0\x3e\x02")
    assert "has format 2, and this release reads up to 1" in merge(phone).message
    assert (wipe(phone).success, is_wiped(phone)) == (False, False)
