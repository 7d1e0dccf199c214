"""Turns the state into rows of markup, for the parts of the full view that take no keys."""

from collections.abc import Sequence
from dataclasses import dataclass

from recovery.events import Booted, Finished, Logged, Phase
from recovery.ui.cells import Markup, clean, fit_carets, is_caret, shorten, width, wrap
from recovery.ui.state import CurrentWork, Line
from recovery.ui.theme import Symbols
from recovery.ui.wording import device_facts

TITLE = "Android Recovery"

_STEP_NAMES = {
    Phase.SIDELOADING: "Receive",
    Phase.VERIFYING: "Verify",
    Phase.INSTALLING: "Install",
    Phase.WIPING: "Wipe",
}
_STEPS_AFTER = {
    Phase.SIDELOADING: (Phase.VERIFYING, Phase.INSTALLING),
    Phase.VERIFYING: (Phase.INSTALLING,),
}
_SWEEP_COLUMNS_PER_SECOND = 20


@dataclass(frozen=True)
class Panels:
    symbols: Symbols
    columns: int

    def band(self, boot: Booted | None) -> Markup:
        facts = clean(f" {self.symbols.separator} ".join(device_facts(boot) if boot else []))
        title = TITLE if len(TITLE) + 2 + width(facts) <= self.columns else "Recovery"
        facts = self._short(facts, len(title) + 2)
        return [("band title", title), ("band", self._gap(title + facts) + facts)]

    def build(self, boot: Booted | None) -> list[Markup]:
        return [[("dim", self._short(boot.build))]] if boot and boot.build else []

    def steps(self, status: CurrentWork) -> list[Markup]:
        """Returns the phases done, the one under way, and those that must follow it."""
        if not status.phases:
            return []
        *done, last = status.phases
        symbols = self.symbols
        steps = [("good", symbols.done, phase) for phase in done]
        if status.outcome is None:
            steps.append(("busy", symbols.current, last))
            steps += [("dim", symbols.pending, phase) for phase in _STEPS_AFTER.get(last, ())]
        elif status.outcome.success:
            steps.append(("good", symbols.done, last))
        else:
            steps.append(("bad", symbols.failed, last))
        link = f" {symbols.rule * 3} " if self.columns >= 14 * len(steps) else "  "
        row: Markup = []
        for style, mark, phase in steps:
            row += [("track", link), (style, f"{mark} {_STEP_NAMES[phase]}")]
        return [row[1:]]

    def headline(self, status: CurrentWork) -> list[Markup]:
        if status.outcome:
            return self._verdict(status.outcome)
        if not status.phases:
            return []
        title = status.phases[-1].capitalize() + " "
        return [[("strong", title), ("", self._short(status.subject, len(title)))]]

    def _verdict(self, outcome: Finished) -> list[Markup]:
        style, badge = ("good", " OK ") if outcome.success else ("bad", " FAILED ")
        first, *rest = wrap(outcome.summary, self.columns - len(badge) - 1)
        indent = " " * (len(badge) + 1)
        return [
            [(f"{style} badge", badge), (style, " " + first)],
            *([(style, indent + row)] for row in rest),
        ]

    def bar(self, status: CurrentWork, now: float) -> list[Markup]:
        """With no fraction to show, a block sweeps along the track."""
        if not status.phases:
            return []
        fraction = status.fraction(now)
        length = max(self.columns - len(" 100%"), 1)
        if fraction is None:
            block = max(length // 6, 1)
            end = int(now * _SWEEP_COLUMNS_PER_SECOND) % (length + block)
            start, end, label = max(end - block, 0), min(end, length), ""
        else:
            start, end, label = 0, int(fraction * length), f"{int(fraction * 100 + 1e-6):4}%"
        style = "busy" if not status.outcome else "good" if status.outcome.success else "bad"
        return [
            [
                ("track", self.symbols.track * start),
                (style, self.symbols.fill * (end - start)),
                ("track", self.symbols.track * (length - end)),
                ("strong", label),
            ]
        ]

    def detail(self, outcome: Finished | None) -> list[Markup]:
        if outcome is None or not outcome.detail.strip():
            return []
        room = self.columns - 2
        style = "good" if outcome.success else "bad"
        return [
            [(style, self.symbols.gutter + " "), (style if is_caret(row) else "", row)]
            for row in wrap(fit_carets(outcome.detail, room, self.symbols.ellipsis), room)
        ]

    def rule(self, label: str, note: str = "") -> Markup:
        note = note and f" {note}"
        label = self._short(label, len(note) + 2) + " "
        line = self.symbols.rule * len(self._gap(label + note))
        return [("dim", label), ("track", line), ("dim", note)]

    def text(self, line: Line) -> list[Markup]:
        style = "dim" if isinstance(line, Logged) else ""
        return [[(style, row)] for row in wrap(line.text, self.columns)]

    def tail(self, lines: Sequence[Line], height: int) -> list[Markup]:
        """Returns the last rows of `lines`; only those are laid out."""
        rows: list[Markup] = []
        for line in reversed(lines):
            if len(rows) >= height:
                break
            rows[:0] = self.text(line)
        return rows[max(len(rows) - height, 0) :]

    def hints(self, hints: Sequence[tuple[str, str]]) -> Markup:
        """Shows as many keys, with what each does, as fit."""
        row: Markup = []
        room = self.columns
        for key, action in hints:
            room -= len(f"{key} {action}")
            if room < 0:
                break
            row += [("strong", key), ("dim", f" {action}   ")]
            room -= 3
        return row

    def _short(self, text: str, taken: int = 0) -> str:
        return shorten(clean(text), self.columns - taken, self.symbols.ellipsis)

    def _gap(self, text: str) -> str:
        return " " * (self.columns - width(text))
