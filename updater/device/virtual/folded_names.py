"""The names in a folder that ignores case, as ext4's feature casefold makes one."""

import unicodedata
from collections.abc import Mapping
from typing import Any

from updater.device.virtual.node import Node


class FoldedNames(dict[str, Node]):
    """Any spelling finds an entry, which keeps the spelling that it was made with."""

    def __init__(self, entries: Mapping[str, Node]) -> None:
        super().__init__(entries)
        self._spellings = {_folded(name): name for name in entries}

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and super().__contains__(self._spelling(name))

    def __getitem__(self, name: str) -> Node:
        return super().__getitem__(self._spelling(name))

    def __setitem__(self, name: str, node: Node) -> None:
        name = self._spellings[_folded(name)] = self._spelling(name)
        super().__setitem__(name, node)

    def __delitem__(self, name: str) -> None:
        self.pop(name)

    def get(self, name: str, default: Any = None, /) -> Any:
        return super().get(self._spelling(name), default)

    def pop(self, name: str, /, *default: Any) -> Any:
        name = self._spelling(name)
        self._spellings.pop(_folded(name), None)
        return super().pop(name, *default)

    def _spelling(self, name: str) -> str:
        # An image from elsewhere may hold two spellings already.
        return name if super().__contains__(name) else self._spellings.get(_folded(name), name)


def _folded(name: str) -> str:
    """Linux compares a name that is not UTF-8 byte by byte."""
    if any("\udc80" <= character <= "\udcff" for character in name):
        return name
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).casefold())
