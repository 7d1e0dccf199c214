"""The full view's layout, rendered with no terminal."""

import string
from pathlib import Path

import pytest
import urwid
from hypothesis import given
from hypothesis import strategies as st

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
from recovery.ui.cells import width, wrap
from recovery.ui.dialogs import Menu, Pager
from recovery.ui.keys import KeyJoiner
from recovery.ui.state import MAX_LINES, CurrentWork, ScreenState
from recovery.ui.theme import ASCII, FEW_COLOURS, LINUX_CONSOLE, UNICODE, symbols_for
from recovery.ui.view import RecoveryView

INSTALLING = PhaseBegan(Phase.INSTALLING, "update.zip")


@pytest.fixture(autouse=True, scope="module")
def _utf8():
    urwid.set_encoding("utf-8")


def screen(events, size=(80, 24), dialog=None, keys=()):
    state = ScreenState()
    for event in events:
        state.apply(event, 0.0)
    view = RecoveryView(state, UNICODE, verbose=False)
    view.refresh(dialog)
    for key in keys:
        view.render(size)
        view.press(key)
    return "\n".join(row.decode().rstrip() for row in view.render(size).text)


def test_a_timed_segment_creeps_to_its_end_and_stops():
    status = CurrentWork().after(Progress(0.2, 0.6, 10), now=100)
    assert [status.fraction(now) for now in (100, 105, 500)] == pytest.approx([0.2, 0.4, 0.6])


def test_a_late_report_does_not_pull_a_timed_segment_back():
    status = CurrentWork().after(Progress(0.2, 0.6, 10), now=0)
    assert status.after(Progress(0.3), 5).fraction(5) == pytest.approx(0.4)
    assert status.after(Progress(0.5), 5).fraction(5) == 0.5
    assert status.after(Progress(0.0), 5).fraction(5) == 0.0


def test_failure_freezes_the_bar_and_the_next_work_starts_afresh():
    status = CurrentWork().after(INSTALLING, 0).after(Progress(0.2, 0.6, 10), 0)
    failed = status.after(Finished(False, "no"), 5)
    assert (failed.fraction(99), failed.outcome.summary) == (pytest.approx(0.4), "no")
    assert failed.after(PhaseBegan(Phase.WIPING), 7) == CurrentWork(phases=(Phase.WIPING,))


def test_the_log_is_bounded_and_cannot_push_out_what_was_printed():
    state = ScreenState()
    for event in [Printed("kept"), *[Logged("x" * 9000)] * (MAX_LINES + 5)]:
        state.apply(event, 0)
    assert state.lines(with_logged=False) == [Printed("kept")]
    assert sum(len(line.text) for line in state.lines(with_logged=True)) < MAX_LINES * 2100


def test_clearing_the_display_keeps_the_full_log():
    events = [Printed("before"), DisplayCleared(), Printed("after")]
    assert "before" not in screen(events)
    assert "before" in screen(events, keys="l")


def test_scrolling_back_reaches_the_first_line():
    events = [Printed(f"line {number}.") for number in range(100)]
    assert "line 0." in screen(events, keys=["up", "home"])
    assert "line 99." in screen(events, keys=["up", "home", "esc"])


@pytest.mark.parametrize("columns", [30, 40, 80, 200])
@pytest.mark.parametrize(
    ("before", "padding"),
    [("", 0), ("a(); " * 12, 60), ("a(); " * 300, 1500), ("日本" * 20, 80), ("\t\x1b(); ", 6)],
)
@pytest.mark.parametrize("after", ["", " b();" * 40])
def test_the_caret_stays_under_its_word(columns, before, padding, after):
    detail = f"it failed\n{before}X();{after}\n{' ' * padding}^~~\nTry again."
    rows = screen([Finished(False, "Status 7", detail)], (columns, 24)).split("\n")
    at = next(index for index, row in enumerate(rows) if "^" in row)
    assert width(rows[at - 1].partition("X")[0]) == rows[at].index("^")


def test_detail_that_does_not_fit_is_a_key_away():
    events = [Finished(False, "no", "\n".join(f"cause {number}." for number in range(40)))]
    assert "D all details" in screen(events)
    assert "cause 39." in screen(events, keys=["d", "end"])


@pytest.mark.parametrize("height", [1, 2, 3, 5, 8, 24])
def test_the_selected_choice_shows_at_any_height(height):
    menu = Menu("Pick", [f"file {number}." for number in range(50)], 0)
    events = [Booted("a", "b"), Finished(False, "no", "why\n" * 30)]
    assert "▸ file 48." in screen(events, (40, height), menu, ["up", "up"])


@given(st.text("ab 日\u0301", max_size=80), st.integers(2, 30))
def test_wrapping_loses_only_spaces(text, columns):
    rows = wrap(text, columns)
    assert all(width(row) <= columns for row in rows)
    assert "".join(rows).replace(" ", "") == text.replace(" ", "")


TEXT = st.text(st.characters() | st.sampled_from("\x1b\x9b\n\t\r^ 日\udc80"), max_size=60)
EVENT = st.one_of(
    st.builds(Booted, TEXT, TEXT, TEXT, TEXT, TEXT),
    st.builds(PhaseBegan, st.sampled_from(Phase), TEXT),
    st.builds(Progress, st.floats(), st.floats(), st.floats()),
    st.builds(Printed, TEXT),
    st.builds(Finished, st.booleans(), TEXT, TEXT),
)
DIALOG = st.one_of(
    st.none(),
    st.builds(Menu, TEXT, st.lists(TEXT, min_size=1), st.integers()),
    TEXT.map(lambda text: Pager(text, lambda panels: panels.text(Printed(text)))),
)
KEYS = st.lists(st.sampled_from(["up", "down", "page down", "end", "l", "d"]), max_size=3)


@given(st.lists(EVENT), st.tuples(st.integers(1, 90), st.integers(1, 30)), DIALOG, KEYS)
def test_anything_draws_at_any_size_with_no_control_characters(events, size, dialog, keys):
    text = screen(events, size, dialog, keys)
    assert text.count("\n") == size[1] - 1
    assert not set(text) & set("\x1b\x9b\t\r")


@pytest.mark.parametrize(
    ("read", "meant"),
    [
        (["esc", "[", "B"], ["esc", "down"]),
        (["meta [", "6", "~", "l"], ["page down", "l"]),
        (["meta O", "A"], ["up"]),
        (["meta l"], ["esc", "l"]),
        (["[", "enter"], ["enter"]),
    ],
)
def test_the_pieces_of_a_key_are_joined(read, meant):
    joiner = KeyJoiner()
    assert [key for piece in read for key in joiner.feed([piece])] == meant


LONG = [Printed(f"line {number}.") for number in range(99)]
SCENES = {
    "main menu": lambda: ([Logged("x")], Menu("Pick", "abc", 1, can_leave=False), []),
    "one choice": lambda: ([Logged("x")], Menu("Pick", "a", 0), []),
    "long menu": lambda: ([Logged("x")], Menu("Pick", string.ascii_letters, 20), []),
    "no output": lambda: ([INSTALLING, Logged("x")], None, []),
    "output": lambda: ([*LONG, Logged("x")], None, []),
    "failure": lambda: ([Finished(False, "no", "why\n" * 40), Logged("x")], None, []),
    "short text": lambda: (LONG[:2], None, ["up"]),
    "end of a text": lambda: (LONG, None, ["up"]),
    "long text": lambda: (LONG, None, ["up", "page up"]),
}
HINTED = {"↑↓": "up", "Volume up/down": "volume up", "Space": " "}


def effect_of(keys, scene):
    """What is above the hints, whether the menu has been answered, and the hints."""
    events, menu, before = SCENES[scene]()
    body, _, hints = screen(events, dialog=menu, keys=[*before, *keys]).rpartition("\n")
    moving = any(isinstance(event, PhaseBegan) for event in events)  # the bar sweeps
    return ("x\n" in body if moving else body, menu and menu.answered.is_set()), hints


@pytest.mark.parametrize("scene", SCENES)
def test_no_hint_names_a_key_that_does_nothing(scene):
    before, hints = effect_of([], scene)
    for hint in hints.strip().split("   "):
        key = hint.split()[0]
        assert effect_of([HINTED.get(key, key.lower())], scene)[0] != before, hint


def test_the_manual_lists_every_key():
    page = (Path(__file__).parents[3] / "docs/reference/screen.md").read_text()
    named = ["up", "down", "left", "right", "home", "end", "page up", "page down", "enter", "esc"]
    named += ["tab", "backspace", "delete", "volume up", "volume down", "power"]
    first_cells = [line.split("|")[1] for line in page.split("\n") if line.startswith("|")]
    listed = {name.strip() for cell in first_cells for name in cell.split(",")}
    for key in *named, *string.ascii_letters, *string.digits, *string.punctuation, " ":
        name = "Space" if key == " " else f"`{key}`" if len(key) == 1 else key.title()
        if name not in listed:
            for scene in "long menu", "long text", "failure":
                assert effect_of([key], scene)[0] == effect_of([], scene)[0], name


def test_each_terminal_gets_symbols_that_it_can_draw():
    found = [symbols_for(name, utf8=True, colours=16) for name in ("vt220", "linux", "xterm")]
    assert found == [ASCII, LINUX_CONSOLE, FEW_COLOURS]
    assert symbols_for("xterm", utf8=False, colours=256) is ASCII
