"""A menu and a pager are the parts of the full view that take keys.

Each is made on recovery's thread, which then waits for `answered`; the rest runs on the thread
that draws. Up, down and power are enough for both, as a phone has no other keys.
"""

import threading
from collections.abc import Callable, Sequence

from recovery.ui.cells import Markup, clean, shorten, width
from recovery.ui.panels import Panels
from recovery.ui.theme import Symbols

BACK_KEYS = ("esc", "backspace", "left", "q")
_ACCEPT_KEYS = ("enter", "power")
_STEPS = {"up": -1, "k": -1, "volume up": -1, "down": 1, "j": 1, "volume down": 1}
_VOLUME = "Volume up/down"

Hint = tuple[str, str]  # a key, and what it does


class Dialog:
    def __init__(self, title: str) -> None:
        self.title = title
        self.answer: int | None = None
        self.answered = threading.Event()


class Menu(Dialog):
    def __init__(
        self, title: str, choices: Sequence[str], default: int, *, can_leave: bool = True
    ) -> None:
        super().__init__(title)
        self._can_leave = can_leave
        self.choices = choices
        self.selected = min(max(default, 0), len(choices) - 1)
        self._top = 0
        self._height = 1

    def press(self, key: str) -> None:
        last = len(self.choices) - 1
        jumps = {
            "page up": max(self.selected - self._height, 0),
            "page down": min(self.selected + self._height, last),
            "home": 0,
            "end": last,
        }
        if key in _STEPS:
            self.selected = (self.selected + _STEPS[key]) % len(self.choices)
        elif key in jumps:
            self.selected = jumps[key]
        elif key in _ACCEPT_KEYS or (key in BACK_KEYS and self._can_leave):
            self.answer = self.selected if key in _ACCEPT_KEYS else None
            self.answered.set()

    def rows(self, panels: Panels, height: int) -> list[Markup]:
        """Returns the choices around the selected one."""
        self._height = height
        self._top = min(self._top, self.selected, len(self.choices) - height)
        self._top = max(self._top, self.selected - height + 1, 0)
        return [self._row(panels, index) for index in range(self._top, self._top + height)]

    def _row(self, panels: Panels, index: int) -> Markup:
        symbols, selected = panels.symbols, index == self.selected
        scrolls = self._height < len(self.choices)
        place = f" {index + 1}/{len(self.choices)} " if selected and scrolls else ""
        room = panels.columns - 3 - len(place)
        label = shorten(clean(self.choices[index]), room, symbols.ellipsis)
        if not selected:
            return [("", f"   {label}")]
        return [("selected", f" {symbols.pointer} {label}{' ' * (room - width(label))}{place}")]

    def hints(self, symbols: Symbols, *, buttons: bool) -> list[Hint]:
        move = [(_VOLUME if buttons else symbols.arrows, "move")] * (len(self.choices) > 1)
        if buttons:
            return [*move, ("Power", "select")]
        return [*move, ("Enter", "select"), *[("Esc", "back")] * self._can_leave]


class Pager(Dialog):
    def __init__(
        self, title: str, lay_out: Callable[[Panels], list[Markup]], *, from_end: bool = False
    ) -> None:
        super().__init__(title)
        self._lay_out = lay_out
        self._from_end = from_end
        self._columns = 0
        self._rows: list[Markup] = []
        self._top = 0
        self._height = 1

    def press(self, key: str) -> None:
        page, whole = self._height, len(self._rows)
        pages = {"page up": -page, "volume up": -page, "b": -page, "home": -whole, "g": -whole}
        pages |= {"page down": page, "volume down": page, " ": page, "end": whole, "G": whole}
        self._scroll(pages.get(key, _STEPS.get(key, 0)))
        if key in _ACCEPT_KEYS or key in BACK_KEYS:
            self.answered.set()

    def rows(self, panels: Panels, height: int) -> list[Markup]:
        """Returns the title, then a page."""
        if panels.columns != self._columns:
            place = self._top / len(self._rows) if self._rows else float(self._from_end)
            self._columns, self._rows = panels.columns, self._lay_out(panels)
            self._top = round(place * len(self._rows))
        self._height = max(height - 1, 1)
        self._scroll(0)
        page = self._rows[self._top : self._top + self._height]
        shown = f"{self._top + bool(page)}-{self._top + len(page)}/{len(self._rows)}"
        return [panels.rule(self.title, shown), *page][-height:]

    def _scroll(self, rows: int) -> None:
        self._top = max(min(self._top + rows, len(self._rows) - self._height), 0)

    def hints(self, symbols: Symbols, *, buttons: bool) -> list[Hint]:
        scrolls = len(self._rows) > self._height
        if buttons:
            return [("Power", "back"), *[(_VOLUME, "page")] * scrolls]
        at_end = self._top + self._height >= len(self._rows)
        onwards = [("Home", "start")] if at_end else [("Space", "page"), ("End", "end")]
        return [("Esc", "back"), *[(symbols.arrows, "scroll"), *onwards] * scrolls]
