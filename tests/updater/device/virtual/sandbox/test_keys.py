"""Questions that installers ask through the volume keys."""

import struct

import pytest

from tests.support.arm_programs import arm_program
from tests.support.programs import needs_sandbox, remarks, shell
from updater.device.program import ProgramStoppedError
from updater.device.virtual.sandbox import keypad

pytestmark = needs_sandbox
ASK = "getevent -lc 1 2>&1 | grep VOLUME | grep ' DOWN' | awk '{print $3}'"


def test_answers_come_in_order_across_programs_and_then_are_up(device):
    keys = "down", "up", "down"
    assert shell(device, f"{ASK}; {ASK}", keys=keys) == ["KEY_VOLUMEDOWN", "KEY_VOLUMEUP"]
    assert remarks(device, f"{ASK}; {ASK}", keys=keys) == [
        ("key_press", "down", "question 3 got down, as --keys says"),
        ("key_press", "up", "question 4 got up, as --keys gives no answer to it"),
    ]


def test_getevent_with_no_count_prints_a_press_and_its_release(device):
    assert "KEY_POWER" in shell(device, "getevent -lp")[-1]  # a list, which uses up no answer
    printed = shell(device, "getevent /dev/input/event0", keys=["power"])
    assert printed[::2] == ["0001 0074 00000001", "0001 0074 00000000"]


def test_none_lets_a_question_time_out(device):
    shell(device, "timeout 1 getevent -lc 1 > /tmp/a", status=143, keys=["none"])
    assert device.files.read_bytes("/tmp/a") == b""


@pytest.mark.parametrize(("code", "down"), [("2a25", "41"), ("2a2000e01520", "21")])
def test_a_bundled_keycheck_is_answered_as_its_build_would(device, code, down):
    device.files.write("/tmp/keycheck", [arm_program("arm", extra=bytes.fromhex(code))], 0o755)
    script = "timeout -t 30 /tmp/keycheck || echo $?; timeout 30 /tmp/keycheck || echo $?"
    assert shell(device, script, keys=["up", "down"]) == ["42", down]


def test_the_input_device_gives_a_key_at_once_or_after_a_wait(device, monkeypatch):
    monkeypatch.setattr(keypad, "_UNSCRIPTED_SECONDS", 0)
    shell(device, "cat /dev/input/event0 /dev/input/event0 > /tmp/a", keys=["down"])
    events = struct.iter_unpack("<16xHHi", device.files.read_bytes("/tmp/a"))
    assert [each[1:] for each in events if each[0]] == [(114, 1), (114, 0), (115, 1), (115, 0)]


def test_a_question_that_no_key_ends_is_stopped(device):
    with pytest.raises(ProgramStoppedError, match=r"asked for a key 100 times.*--keys"):
        shell(device, "while :; do getevent -c 1; done")
