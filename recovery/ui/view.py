"""The full view's widget stacks the panels, shares out the height, and routes keys.

Height is handed out in order of need, so a short terminal loses blank rows first, then the log,
and the menu's selected row last.
"""

import threading
import time
from functools import lru_cache

import urwid

from recovery.events import Phase
from recovery.ui.buttons import BUTTONS
from recovery.ui.cells import Markup, wrap
from recovery.ui.dialogs import BACK_KEYS, Hint, Menu, Pager
from recovery.ui.panels import Panels
from recovery.ui.state import CurrentWork, ScreenState
from recovery.ui.theme import Symbols

_ALL = 1 << 30
_ROOMY_COLUMNS = 60
# Each entry raises a section to at most that many rows, while rows are left.
_NEEDS = [
    ("choices", 1),
    ("headline", 1),
    ("question", 1),
    ("bar", 1),
    ("choices", 2),
    ("band", 1),
    ("question", 6),
    ("detail", 3),
    ("choices", 4),
    ("headline", 3),
    ("log", 1),
    ("hints", 1),
    ("detail", 6),
    ("choices", 9),
    ("detail", 12),
    ("log rule", 1),
    ("log", 2),
    ("build", 1),
    ("steps", 1),
    ("above menu", 1),
    ("above status", 1),
    ("above log", 1),
    ("above detail", 1),
    ("log", 4),
    ("below steps", 1),
    ("question", _ALL),
    ("choices", _ALL),
    ("detail", _ALL),
    ("log", _ALL),
]


class RecoveryView(urwid.Widget):
    _sizing = frozenset([urwid.Sizing.BOX])
    _selectable = True

    def __init__(self, state: ScreenState, symbols: Symbols, *, verbose: bool) -> None:
        super().__init__()
        self.back_pressed = threading.Event()
        self.names_buttons = False  # in the hints, which follow the last key that was pressed
        self._state = state
        self._symbols = symbols
        self._with_logged = verbose
        self._dialog: Menu | Pager | None = None
        self._own_pager: Pager | None = None  # opened by a key, not by recovery
        self._drawn_version = -1

    def refresh(self, dialog: Menu | Pager | None) -> None:
        """Takes the dialog that recovery waits for, and asks for a frame if one is due."""
        changed = dialog is not self._dialog or self._state.version != self._drawn_version
        if changed or (self._state.status.working and not dialog):
            self._dialog = dialog
            self._invalidate()

    def keypress(self, size: tuple[()] | tuple[int] | tuple[int, int], key: str) -> str | None:
        if key == "ctrl l":
            return key  # urwid repaints
        self.press(key)
        return None

    def press(self, key: str) -> None:
        self._invalidate()
        self.names_buttons = key in BUTTONS
        outcome = self._state.status.outcome
        if self._own_pager:
            self._own_pager.press(key)
            if self._own_pager.answered.is_set():
                self._own_pager = None
        elif isinstance(self._dialog, Pager):
            self._dialog.press(key)
        elif key in ("l", "L"):
            self._with_logged = not self._with_logged
        elif key in ("d", "D") and outcome and outcome.detail:
            self._own_pager = Pager(outcome.summary, lambda panels: panels.detail(outcome))
        elif self._dialog:
            if not self._dialog.answered.is_set():
                self._dialog.press(key)
        elif key in ("up", "page up", "volume up"):
            self._own_pager = self._scrollback()
        elif key in BACK_KEYS or key == "power":
            self.back_pressed.set()

    def _scrollback(self) -> Pager:
        lines = self._state.lines(with_logged=self._with_logged)
        return Pager(
            f"{self._log_name} (paused)",
            lambda panels: [row for line in lines for row in panels.text(line)],
            from_end=True,
        )

    @property
    def _log_name(self) -> str:
        return "Full log" if self._with_logged else "Output"

    def render(self, size: tuple[int, int], focus: bool = False) -> urwid.Canvas:  # type: ignore[override]
        columns, height = size
        self._drawn_version = self._state.version
        margin = 2 if columns >= _ROOMY_COLUMNS else 1 if columns > 20 else 0
        panels = Panels(self._symbols, columns - 2 * margin)
        pager = self._own_pager or self._dialog
        if isinstance(pager, Pager):
            rows = self._pager_rows(panels, pager, height)
        else:
            rows = self._main_rows(panels, self._state.status, height)
        widgets = [_row_widget(tuple(row), margin) for row in rows]
        return urwid.Filler(urwid.Pile(widgets), "top").render(size)

    def _pager_rows(self, panels: Panels, pager: Pager, height: int) -> list[Markup]:
        if height < 5:
            return pager.rows(panels, height)
        page = _padded(pager.rows(panels, height - 2), height - 2)
        hints = panels.hints(pager.hints(self._symbols, buttons=self.names_buttons))
        return [panels.band(self._state.status.boot), *page, hints]

    def _main_rows(self, panels: Panels, status: CurrentWork, height: int) -> list[Markup]:
        menu = self._dialog if isinstance(self._dialog, Menu) else None
        lines = self._state.lines(with_logged=self._with_logged)
        sections = _sections(panels, status, menu)
        sections["above log"] = [[]]
        sections["log rule"] = [panels.rule(self._log_name)] if lines else []
        wanted = {name: len(rows) for name, rows in sections.items()}
        wanted |= {"choices": len(menu.choices) if menu else 0, "log": _ALL, "hints": 1}
        granted = _share(height, wanted)
        if menu:
            sections["choices"] = menu.rows(panels, granted["choices"])
        sections["log"] = _padded(panels.tail(lines, granted["log"]), granted["log"])
        hints = self._hints(status, menu, has_output=bool(lines))
        if granted["detail"] < wanted["detail"] and not self.names_buttons:
            hints.insert(0, ("D", "all details"))
        sections["hints"] = [panels.hints(hints)]
        return [row for name, rows in sections.items() for row in rows[: granted[name]]]

    def _hints(self, status: CurrentWork, menu: Menu | None, *, has_output: bool) -> list[Hint]:
        buttons = self.names_buttons
        log = [] if buttons else [("L", "hide log" if self._with_logged else "full log")]
        if menu:
            return [*menu.hints(self._symbols, buttons=buttons), *log]
        back, up = ("Power", "Volume up") if buttons else ("Esc", "Up")
        can_cancel = status.working and status.phases[-1] is Phase.SIDELOADING
        return [*[(back, "cancel")] * can_cancel, *[(up, "scroll back")] * has_output, *log]


def _sections(panels: Panels, status: CurrentWork, menu: Menu | None) -> dict[str, list[Markup]]:
    """Lists what is above the log, from the top down. Under a menu that is the outcome."""
    if menu:
        status = CurrentWork(status.boot, outcome=status.outcome)
    steps, headline = panels.steps(status), panels.headline(status)
    detail = panels.detail(status.outcome)
    question = wrap(menu.title, panels.columns) if menu and menu.title else []
    return {
        "band": [panels.band(status.boot)],
        "build": panels.build(status.boot),
        "above status": [[]] if headline else [],
        "steps": steps,
        "below steps": [[]] if steps else [],
        "headline": headline,
        "bar": panels.bar(status, time.monotonic()),
        "above detail": [[]] if detail and not menu else [],
        "detail": detail,
        "above menu": [[]] if menu else [],
        "question": [[("strong", row)] for row in question],
        "choices": [],
    }


def _share(height: int, wanted: dict[str, int]) -> dict[str, int]:
    granted = dict.fromkeys(wanted, 0)
    for name, most in _NEEDS:
        extra = min(min(most, wanted[name]) - granted[name], height)
        granted[name] += extra
        height -= extra
    return granted


def _padded(rows: list[Markup], height: int) -> list[Markup]:
    return rows + [[] for _ in range(height - len(rows))]


@lru_cache(maxsize=512)
def _row_widget(row: tuple[tuple[str, str], ...], margin: int) -> urwid.Widget:
    """This is cached, so that urwid finds the canvas of a row that has not changed."""
    text = urwid.Text([" " * margin, *(piece for piece in row if piece[1])], wrap="clip")
    return urwid.AttrMap(text, "band") if row and row[0][0].startswith("band") else text
