import io
import json
import subprocess
import sys

import pytest

from recovery.events import (
    Booted,
    DisplayCleared,
    Finished,
    Logged,
    Phase,
    PhaseBegan,
    Printed,
    Progress,
)
from recovery.ui.run import NoTerminalError, run_with_console
from recovery.ui.streams import PlainConsole
from tests.support.commands import run

EVENTS = [
    Booted("walleye", "google/walleye:11", "a", "2/3"),
    PhaseBegan(Phase.INSTALLING, "/cache/update.zip"),
    Progress(0.25, 0.5, 10),
    Printed("Patching \x1b[2Jsystem"),
    Logged("details"),
    DisplayCleared(),
    Finished(False, "Status 7", "abort();\n^"),
]


def show(capsys, kind, events, **options):
    run_with_console(kind, lambda console: [console.emit(event) for event in events], **options)
    return capsys.readouterr().out.splitlines()


def test_plain_is_the_default_with_no_terminal(capsys):
    assert show(capsys, None, EVENTS) == [
        "== Recovery, walleye, slot a, stage 2/3",
        "== Installing /cache/update.zip",
        "Patching \\x1b[2Jsystem",
        "FAILED: Status 7",
        "abort();",
        "^",
    ]


def test_plain_shows_the_log_when_verbose(capsys):
    assert "details" in show(capsys, "plain", EVENTS, verbose=True)


def test_plain_spells_out_what_the_encoding_lacks():
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    PlainConsole(stream).emit(Printed("é\udcff"))
    assert stream.buffer.getvalue() == b"\\xe9\\xff\n"


def test_json_has_every_event(capsys):
    lines = [json.loads(line) for line in show(capsys, "json", EVENTS)]
    names = [line["event"] for line in lines]
    assert names == ["booted", "phase", "progress", "print", "log", "clear", "finished"]
    assert lines[1] == {"event": "phase", "phase": "installing", "subject": "/cache/update.zip"}
    assert lines[2] == {"event": "progress", "fraction": 0.25, "until": 0.5, "seconds": 10}
    assert lines[3]["text"] == "Patching \\x1b[2Jsystem"
    assert lines[6]["success"] is False


def test_json_thins_progress_but_ends_on_the_last(capsys):
    flood = [Progress(step / 20_000) for step in range(10_051)]
    lines = show(capsys, "json", [*flood, Finished(True, "done")])
    assert 40 < len(lines) < 100
    assert json.loads(lines[-2])["fraction"] == 0.5025


def test_json_stays_json_with_a_fraction_that_is_no_number(capsys):
    assert "NaN" not in "".join(show(capsys, "json", [Progress(float("nan")), Finished(True, "")]))


@pytest.mark.parametrize("kind", ["plain", "json"])
def test_nothing_waits_for_a_key(kind):
    def work(console):
        console.page("log", "text")
        return console.interactive, console.choose("Wipe?", ["No", "Yes"]), console.cancelled()

    assert run_with_console(kind, work) == (False, None, False)


def test_full_with_no_terminal_says_what_to_use():
    with pytest.raises(NoTerminalError, match=r"needs a terminal.*--ui plain"):
        run_with_console("full", pytest.fail)


def test_urwid_is_not_imported_for_plain():
    code = "from recovery.ui.run import *; run_with_console(None, id); print(*sys.modules)"
    assert "urwid" not in run(sys.executable, "-c", "import sys;" + code).text


def test_work_outlives_its_reader():
    code = (
        "from recovery.ui.run import run_with_console; from recovery.events import Printed\n"
        "run_with_console('plain', lambda c: [c.emit(Printed('x' * 999)) for _ in range(999)])\n"
        "raise SystemExit(42)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 42
