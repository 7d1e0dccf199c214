"""Lays tokens out as lines. It chooses only the white space, so the meaning cannot change.

Each statement gets a line, and blocks are indented. A long statement is filled: a line ends after
a comma or an operator when the next operand would not fit. A break that the author made at such a
place stays, as does one blank line.
"""

from collections.abc import Sequence
from typing import NamedTuple

from edify.text import to_text

WIDTH = 100
MAX_INDENT = 20  # levels; deeper nesting is no longer shown
_INDENT = b"    "

_BINDING = {"COMMA": 0, "OR": 1, "AND": 2, "PLUS": 3}  # where a line may end, loosest first
_LITERALS = ("WORD", "QUOTED")
_CLOSERS = ("RPAR", "ELSE", "ENDIF")


class Piece(NamedTuple):
    """This is a token, with the number of newlines that the author left before it."""

    type: str
    text: bytes
    newlines: int = 0


class _Frame(NamedTuple):
    """This is an open `(` or `if`, with the indent of the line that it opened on."""

    outer: int
    holds_statements: bool


def layout(pieces: Sequence[Piece]) -> bytes:
    """Returns the text of a script whose tokens are known to parse."""
    return _Printer(pieces).run()


class _Printer:
    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces = pieces
        self._with_semicolons = _parentheses_with_semicolons(pieces)
        self._frames = [_Frame(-1, True)]
        self._output = bytearray()
        self._indent = 0
        self._column = 0
        self._previous = "SEMICOLON"  # the type of the last piece that was not a comment
        self._after_comment = False

    def run(self) -> bytes:
        for index, piece in enumerate(self._pieces):
            if piece.type == "COMMENT":
                self._comment(piece)
            else:
                self._code(index, piece)
        return bytes(self._output) + b"\n"

    def _comment(self, piece: Piece) -> None:
        if piece.newlines or not self._output:
            self._new_line(piece)
        else:
            self._write(b"  ")
        self._write(piece.text)
        self._after_comment = True

    def _code(self, index: int, piece: Piece) -> None:
        if self._after_comment or self._must_break(piece) or self._may_break(index, piece):
            self._new_line(piece)
        elif _spaced(self._previous, piece.type):
            self._write(b" ")
        self._write(piece.text)
        if piece.type == "IF":
            self._frames.append(_Frame(self._indent, True))
            self._indent += 1  # sets a wrapped condition apart from the body
        elif piece.type == "LPAR":
            is_block = index in self._with_semicolons and self._previous not in _LITERALS
            self._frames.append(_Frame(self._indent, is_block))
        elif piece.type in ("RPAR", "ENDIF"):
            self._frames.pop()
        self._previous, self._after_comment = piece.type, False

    def _starts_statement(self, piece: Piece) -> bool:
        if self._previous == "SEMICOLON":
            return piece.type not in ("SEMICOLON", "COMMA", "RPAR", "THEN")
        if self._previous == "LPAR":
            return self._frames[-1].holds_statements
        return self._previous in ("THEN", "ELSE")

    def _must_break(self, piece: Piece) -> bool:
        if piece.type in _CLOSERS:
            return self._frames[-1].holds_statements
        return self._starts_statement(piece)

    def _may_break(self, index: int, piece: Piece) -> bool:
        if self._previous in _BINDING:
            return piece.newlines > 0 or not self._operand_fits(index)
        breakable = self._previous == "LPAR" or piece.type in ("RPAR", "OR", "AND", "PLUS")
        return breakable and piece.newlines > 0

    def _operand_fits(self, index: int) -> bool:
        """Tells whether the line has room up to the next place, as loose, where it can end."""
        binding = _BINDING[self._previous]
        column, depth, previous = self._column, 0, self._previous
        for position in range(index, len(self._pieces)):
            kind, text, _ = self._pieces[position]
            if kind in ("COMMENT", "ELSE", "ENDIF"):
                break
            first_line, newline, _ = text[: 4 * WIDTH].partition(b"\n")
            column += _spaced(previous, kind) + len(to_text(first_line))
            depth += (kind == "LPAR") - (kind == "RPAR")
            if column > WIDTH or newline or kind in ("SEMICOLON", "THEN"):
                break
            if kind in _BINDING and (depth < 0 or (depth == 0 and _BINDING[kind] <= binding)):
                break
            previous = kind
        return column <= WIDTH

    def _new_line(self, piece: Piece) -> None:
        frame = self._frames[-1]
        if piece.type in _CLOSERS:
            self._indent = frame.outer
        else:
            continued = frame.holds_statements and not self._starts_statement(piece)
            self._indent = frame.outer + 1 + continued
        if self._output:
            self._write(b"\n\n" if piece.newlines > 1 and piece.type not in _CLOSERS else b"\n")
        self._write(_INDENT * min(self._indent, MAX_INDENT))

    def _write(self, text: bytes) -> None:
        self._output += text
        _, newline, last_line = text.rpartition(b"\n")
        self._column = (0 if newline else self._column) + len(to_text(last_line))


def _spaced(left: str, right: str) -> bool:
    if left in ("LPAR", "BANG") or right in ("COMMA", "SEMICOLON", "RPAR"):
        return False
    return not (right == "LPAR" and left in _LITERALS)


def _parentheses_with_semicolons(pieces: Sequence[Piece]) -> set[int]:
    """Returns the indexes of the openers that directly hold a `;`."""
    found: set[int] = set()
    openers: list[int] = []
    for index, piece in enumerate(pieces):
        if piece.type in ("LPAR", "IF"):
            openers.append(index)
        elif piece.type in ("RPAR", "ENDIF"):
            openers.pop()
        elif piece.type == "SEMICOLON":
            found.update(openers[-1:])
    return found
