"""The full view in a pty."""

import os
import signal
import sys
import textwrap
import time

import pytest

from recovery.ui.buttons import INPUT_EVENT
from tests.support.terminal import Terminal

PROGRAM = """
import pathlib, sys, time
from recovery.events import *
from recovery.ui.run import run_with_console

def wait_for_back(console):
    while not console.cancelled():
        time.sleep(0.01)

def work(console):
    emit = console.emit
    emit(Booted("walleye", "google/walleye:11/RP1A", "a"))
    emit(PhaseBegan(Phase.INSTALLING, "update.zip"))
{body}

try:
    print("result", run_with_console(None, work, input_devices=[*map(pathlib.Path, sys.argv[1:])]))
except (KeyboardInterrupt, ValueError) as error:
    print("raised", type(error).__name__)
"""
VOLUME_DOWN, VOLUME_UP, POWER = 114, 115, 116


def start(*body, devices=(), **options):
    program = PROGRAM.format(body=textwrap.indent("\n".join(body), "    "))
    return Terminal(sys.executable, "-c", program, *devices, **options)


def test_an_install_from_start_to_success():
    with start(
        "emit(Progress(0.25, 0.5, 0.3)); emit(Printed('Copying')); emit(Logged('secret'))",
        "wait_for_back(console)",
        "emit(Finished(True, 'Install complete')); return 5",
    ) as terminal:
        terminal.wait_for("walleye · slot a", "RP1A", "Installing update.zip", "Copying", "50%")
        assert "secret" not in terminal.text
        terminal.press("l")
        terminal.wait_for("secret")
        terminal.press("esc")
        terminal.wait_for("OK  Install complete", "100%")
        assert terminal.finish() == 0
        assert terminal.restored
        assert terminal.text.strip() == "OK: Install complete\nresult 5"


def test_failure_stays_under_a_menu_and_after_the_screen_closes():
    with start(
        "emit(Finished(False, 'Status 7', 'a(); ' * 20 + 'Xyz();\\n' + ' ' * 100 + '^'))",
        "console.page('last_log', '\\n'.join(f'row {n}.' for n in range(99)))",
        "return console.choose('Next', ['one', 'two', 'three'], 1), console.choose('Again', 'ab')",
        columns=40,
    ) as terminal:
        terminal.wait_for("row 0.")
        terminal.press("end")
        terminal.wait_for("row 98.")
        terminal.press("backspace")
        terminal.wait_for("FAILED", "Xyz", "▸ two")
        terminal.press("down", "enter")
        terminal.wait_for("Again")
        terminal.press("esc")
        assert terminal.finish() == 0
        summary, source, caret, result = terminal.lines[:4]
        assert (summary, result) == ("FAILED: Status 7", "result (2, None)")
        assert source.index("X") == caret.index("^")


def test_keys_and_resizes_get_through_a_flood():
    with start(
        "count = 0",
        "while not console.cancelled():",
        "    count += 1; emit(Printed(f'line {count}')); emit(Progress(0.5))",
    ) as terminal:
        terminal.wait_for("line ")
        terminal.resize(40, 10)
        terminal.wait_for(f" {'▆' * 33}  50%\n")
        terminal.resize(10, 2)
        terminal.wait_for("Installing\n▆▆▆▆▆  50%")
        terminal.resize(120, 40)
        terminal.wait_for(f"  {'▆' * 111}  50%\n")
        terminal.press("esc")
        assert terminal.finish() == 0


@pytest.mark.parametrize(
    ("how", "status"), [("ctrl c", 0), (signal.SIGTERM, 143), (signal.SIGHUP, 129)]
)
@pytest.mark.parametrize("waiting", ["time.sleep(600)", "console.choose('', ['a'])"])
def test_an_interrupt_unwinds_the_work_and_restores_the_terminal(how, status, waiting):
    with start(
        f"try: emit(Printed('ready')); {waiting}",
        "finally: emit(Finished(False, 'cleaned up'))",
    ) as terminal:
        terminal.wait_for("ready")
        terminal.press("ctrl backslash")  # would kill it with the terminal still taken
        if how == "ctrl c":
            terminal.press(how)
        else:
            terminal.process.send_signal(how)
        assert terminal.finish() == status
        assert terminal.restored
        assert "cleaned up" in terminal.text


def test_an_exception_reaches_the_caller_on_a_restored_terminal():
    with start("raise ValueError") as terminal:
        terminal.finish()
        assert terminal.restored
        assert "raised ValueError" in terminal.text


def test_work_goes_on_when_the_terminal_is_lost(tmp_path):
    with start(
        "import signal; signal.signal(signal.SIGHUP, signal.SIG_IGN)",
        "answer = console.choose('Waiting', ['a'])",
        f"pathlib.Path('{tmp_path}/out').write_text(f'{{answer}} {{console.interactive}}')",
    ) as terminal:
        terminal.wait_for("Waiting")
        terminal.hang_up()
        terminal.process.wait(60)
    assert (tmp_path / "out").read_text() == "None False"


@pytest.mark.parametrize(
    ("env", "size", "encoding"),
    [
        ({"LC_ALL": "C"}, (80, 24), "ascii"),
        ({"TERM": "vt220"}, (0, 0), "latin-1"),
        ({"TERM": "linux"}, (80, 25), "cp437"),
    ],
)
def test_lesser_terminals_get_symbols_they_have(env, size, encoding):
    with start(
        "emit(Progress(0.5)); emit(Printed('caf\\xe9 \\x1b]0;title\\x07')); wait_for_back(console)",
        env=env,
        columns=size[0],
        rows=size[1],
    ) as terminal:
        terminal.wait_for("50%", "\\x1b]0;title\\x07", "full log")
        assert not set(terminal.text) - {*"↑↓"} - set(bytes(range(256)).decode(encoding, "ignore"))
        assert terminal.screen.title == ""


def test_a_dumb_terminal_gets_plain_text():
    with start("return console.interactive", env={"TERM": "dumb"}) as terminal:
        terminal.finish()
        assert "result False" in terminal.text
        assert b"\x1b" not in terminal.output


def test_volume_and_power_keys_are_enough(tmp_path):
    os.mkfifo(tmp_path / "event0")
    with (
        open(tmp_path / "event0", "r+b", buffering=0) as keys,
        start(
            "choice = console.choose('Pick', ['one', 'two', 'three'])",
            "console.page('Log', '\\n'.join(f'row {n}.' for n in range(30)))",
            "emit(Printed('waiting')); wait_for_back(console); return choice",
            devices=[tmp_path / "missing", tmp_path / "event0"],
        ) as terminal,
    ):

        def press(code, values=(1, 0)):
            keys.write(b"".join(INPUT_EVENT.pack(0, 0, 1, code, value) for value in values))

        terminal.wait_for("▸ one", "Volume up/down move", "Power select")
        assert "Enter" not in terminal.text
        terminal.press("home")
        terminal.wait_for("Enter select")
        press(VOLUME_DOWN, (1, 2, 0))
        terminal.wait_for("▸ three")
        press(VOLUME_UP)
        terminal.wait_for("▸ two")
        press(POWER)
        terminal.wait_for("row 0.", "Power back")
        press(POWER, [2])
        press(VOLUME_DOWN)
        terminal.wait_for("row 29.")
        press(POWER)
        terminal.wait_for("waiting")
        press(POWER)
        terminal.finish()
        assert "result 1" in terminal.text


@pytest.mark.parametrize(("gap", "can_leave"), [(0.15, False), (0.8, False), (0.15, True)])
def test_an_arrow_key_that_comes_a_byte_at_a_time_is_not_lost(gap, can_leave):
    with start(f"return console.choose('Pick', ['one', 'two'], can_leave={can_leave})") as terminal:
        terminal.wait_for("▸ one")
        for byte in "\x1b[B":
            terminal.press(byte)
            time.sleep(gap)
        terminal.wait_for("▸ two")
