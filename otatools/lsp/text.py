"""An open script, and the three ways to name a place in it.

The lexer counts bytes. A finding counts characters, in lines that only LF ends. The protocol
counts the units that the client chose, in lines that CR may end too.
"""

import re
from bisect import bisect_right

from lsprotocol import types
from pygls.workspace import PositionCodec

from edify.findings import Finding
from edify.lexer import Token, tokenize


class OpenScript:
    def __init__(self, text: str, codec: PositionCodec) -> None:
        self.text = re.sub("[\ud800-\udfff]", "\ufffd", text)  # JSON can hold half a character
        self.source = self.text.encode()
        self._units = codec.client_num_units
        self._starts = [0, *(match.end() for match in re.finditer("\r\n?|\n", text))]
        self._lf_starts = [0, *(match.end() for match in re.finditer("\n", text))]

    def position(self, index: int) -> types.Position:
        line = bisect_right(self._starts, index) - 1
        return types.Position(line, self._units(self.text[self._starts[line] : index]))

    def whole(self) -> types.Range:
        return types.Range(self.position(0), self.position(len(self.text)))

    def range_of(self, finding: Finding) -> types.Range:
        start = self._index(finding.line, finding.column)
        end = self._index(finding.end_line, finding.end_column)
        return types.Range(self.position(start), self.position(max(start, end)))

    def token_range(self, token: Token) -> types.Range:
        start, end = (len(self.source[:offset].decode(errors="ignore")) for offset in token.span)
        return types.Range(self.position(start), self.position(end))

    def offset(self, position: types.Position) -> int:
        """Returns the place in bytes. One past the end of its line is at that end."""
        if position.line >= len(self._starts):
            return len(self.source)
        index, units = self._starts[position.line], 0
        while units < position.character and self.text[index : index + 1] not in "\r\n":
            units += self._units(self.text[index])
            index += 1
        return len(self.text[:index].encode())

    def token_at(self, offset: int) -> tuple[Token, Token] | None:
        """Returns the token that holds the byte, and the one after it."""
        tokens = tokenize(self.source)
        for token in tokens:
            if token.end > offset:
                return (token, next(tokens, token)) if token.start <= offset else None
        return None

    def _index(self, line: int, column: int) -> int:
        start = self._lf_starts[min(max(line, 1), len(self._lf_starts)) - 1]
        return min(start + max(column - 1, 0), len(self.text))
