import json

import pytest

from recovery.bootloader import power_cycle
from recovery.system import RecoverySystem
from tests.support.payloads import PROPERTIES, Payload, ab_phone, apply, full, noise
from updater.device.slots import NEW_SLOT_TRIES
from updater.errors import DeviceError
from updater.options import RunOptions


@pytest.fixture
def updated(make_phone):
    phone = ab_phone(make_phone)
    assert apply(phone, Payload(phone.key, full("boot", noise(1)))).code == 0
    return phone


def boots(phone, count):
    with phone.open() as device:
        return "".join(power_cycle(device, None, RunOptions()) or device.slot for _ in range(count))


def test_a_slot_that_is_never_marked_falls_back(updated):
    assert boots(updated, NEW_SLOT_TRIES + 2) == "b" * NEW_SLOT_TRIES + "aa"
    assert updated.status()["properties"].items() >= PROPERTIES.items()


def test_a_marked_slot_stays_and_the_old_one_can_be_chosen(updated):
    assert "Tries left: 5" in updated("reboot").text
    assert "b: running, boots next, successful" in updated("slot", "--mark-successful").text
    assert set(boots(updated, 10)) == {"b"}
    assert json.loads(updated("slot", "--set-active", "a", "--json").stdout)["a"]["active"]
    assert boots(updated, 1) == "a"


def test_a_failed_boot(updated):
    events = map(json.loads, updated("reboot", "--fail-boot", "--json").stdout.splitlines())
    assert "falling back" in next(events)["text"]
    status = updated.status()
    assert (status["slot"], status["slots"]["b"]["bootable"]) == ("a", False)
    assert "apply an update first" in updated("reboot", "--fail-boot", status=1).text


def test_a_wipe_leaves_a_pending_switch(updated):
    assert RecoverySystem(updated.folder).reboot_wipe_user_data().success
    assert boots(updated, 1) == "b"


def test_with_no_slot_left_the_bootloader_says_so(updated):
    updated("slot", "--set-unbootable", "a")
    assert "only one" in updated("slot", "--set-unbootable", "b", status=1).text
    with pytest.raises(DeviceError, match="No bootable slot"):
        boots(updated, NEW_SLOT_TRIES + 1)


def test_a_device_without_slots(phone):
    assert "no A/B slots" in phone("slot", status=1).text
