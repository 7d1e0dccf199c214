"""The answers to AROMA's questions: the user's, and otherwise the defaults."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

_MARKUP = re.compile(r"<(?:/?[biuq*]|/?[#@][^<>]*)>")
_OFF = ("0", "no", "off")


def plain(text: str) -> str:
    """Returns a title without its markup."""
    return " ".join(_MARKUP.sub("", text).split())


class Item(NamedTuple):
    """This is one thing to tick or pick. When it is on, `file` gets the line KEY=VALUE."""

    title: str
    file: str
    key: str
    value: str = "1"
    is_default: bool = False


@dataclass
class _Fork:
    """This is a menu or a yes-or-no question, which has no default."""

    taken: int
    count: int


class Choices:
    """A choice is TITLE, TITLE=0, or FILE:KEY=VALUE as the updater-script reads it."""

    def __init__(self, given: Sequence[str]) -> None:
        self._given = {" ".join(text.split()).casefold(): text for text in given}
        self._used: set[str] = set()
        self._forks: list[_Fork] = []
        self._passed = 0  # of the forks, in this pass

    def asked(self, item: Item) -> bool | None:
        """Returns whether the user wants the item, or None if they did not say."""
        title, key = plain(item.title).casefold(), f"{item.file}:{item.key}".casefold()
        wanted = [title, f"{title}=1", f"{title}=yes", f"{key}={item.value.casefold()}"]
        unwanted = [f"{name}={word}" for name in (title, key) for word in _OFF]
        for texts, answer in (wanted, True), (unwanted, False):
            if found := self._given.keys() & texts:
                self._used |= found
                return answer
        return None

    def is_ticked(self, item: Item) -> bool:
        asked = self.asked(item)
        return item.is_default if asked is None else asked

    def selected(self, items: Sequence[Item]) -> Item | None:
        """Of several defaults, AROMA shows the last. With none, nothing is selected."""
        chosen = [item for item in items if self.asked(item)]
        return next(reversed(chosen or [item for item in items if item.is_default]), None)

    def fork(self, items: Sequence[Item]) -> Item:
        """Takes what the user asked for, or else the first that has not led to a dead end."""
        rank = {True: 0, None: 1, False: 2}
        ordered = sorted(items, key=lambda item: rank[self.asked(item)])
        if self._passed == len(self._forks):
            self._forks.append(_Fork(0, len(ordered)))
        self._passed += 1
        return ordered[self._forks[self._passed - 1].taken % len(ordered)]

    def try_another_way(self) -> bool:
        """Starts a new pass, which differs at the last fork that can. False if none is left."""
        del self._forks[self._passed :]
        while self._forks and self._forks[-1].taken + 1 == self._forks[-1].count:
            self._forks.pop()
        if self._forks:
            self._forks[-1].taken += 1
        self._passed = 0
        return bool(self._forks)

    def unused(self) -> list[str]:
        return [text for key, text in self._given.items() if key not in self._used]
