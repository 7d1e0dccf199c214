"""A script's bytes, and how to point at a place in them."""

import re
import unicodedata
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from edify.text import printable, to_text

_BEFORE, _WIDTH = 60, 110  # the bytes of a long line that an excerpt shows


class Span(NamedTuple):
    """Marks the bytes `source[start:end]`."""

    start: int
    end: int


class Source:
    def __init__(self, source: bytes, name: str) -> None:
        self.source = source
        self.name = name

    @cached_property
    def _line_starts(self) -> Sequence[int]:
        ends = map(re.Match.end, re.finditer(b"\n", self.source))
        return array("I", chain([0], ends))  # a tenth of a list's memory

    def line(self, offset: int) -> int:
        return bisect_right(self._line_starts, offset)

    def position(self, offset: int) -> tuple[int, int]:
        """Returns the line and the column, both from 1. Columns count characters, as editors do."""
        line = self.line(offset)
        return line, len(to_text(self.source[self._line_starts[line - 1] : offset])) + 1

    def text(self, span: Span) -> bytes:
        return self.source[span.start : span.end]

    def excerpt(self, span: Span) -> str:
        """Returns `name:line:column`, the source around the span, and a caret, on three lines."""
        line, column = self.position(span.start)
        return f"{printable(self.name)}:{line}:{column}\n{self.marked(span)}"

    def marked(self, span: Span) -> str:
        """Returns two indented lines: the source around the span, and a caret under it."""
        line_start = self._line_starts[self.line(span.start) - 1]
        line_end = self.source.find(b"\n", span.start)
        if line_end < 0:
            line_end = len(self.source)
        start, end = line_start, line_end
        if end - start > _WIDTH:
            start = self._character_start(max(start, span.start - _BEFORE), span.start)
            end = self._character_start(min(end, start + _WIDTH), end)
        before = ("..." if start > line_start else "") + self._shown(start, span.start)
        marked = self._shown(span.start, min(span.end, end))
        after = self._shown(span.end, end) + ("..." if end < line_end else "")
        caret = " " * _columns(before) + "^".ljust(_columns(marked), "~")
        return f"  {before}{marked}{after}\n  {caret}"

    def _shown(self, start: int, end: int) -> str:
        return printable(self.source[start:end]).replace("\t", "    ").replace("\ufeff", "\\ufeff")

    def _character_start(self, offset: int, limit: int) -> int:
        """Moves past UTF-8 continuation bytes, so that a window cuts no character in two."""
        limit = min(limit, offset + 3)
        while offset < limit and self.source[offset] & 0xC0 == 0x80:
            offset += 1
        return offset


def _columns(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if not unicodedata.combining(character)
    )
