"""Fits text to terminal columns. Whatever the full view draws goes through `clean` first."""

import re

import urwid

from edify.text import printable

Markup = list[tuple[str, str]]

_CARET = re.compile(r"[\s|]*(\^[\^~]*)")


def clean(text: str) -> str:
    """Returns one line with no controls or tabs, that the terminal's encoding can show."""
    text = printable(text).replace("\n", " ").expandtabs()
    if text.isascii() or urwid.get_encoding_mode() == "utf8":
        return text
    return text.encode("ascii", "replace").decode()


def width(text: str) -> int:
    return len(text) if text.isascii() else urwid.calc_width(text, 0, len(text))


def head(text: str, columns: int) -> str:
    """Returns as much of the start of `text` as fits."""
    return text[: urwid.calc_text_pos(text, 0, len(text), max(columns, 0))[0]]


def shorten(text: str, columns: int, ellipsis: str) -> str:
    """Drops the middle, since a path or a fingerprint says most at its ends."""
    if width(text) <= columns:
        return text
    room = columns - len(ellipsis)
    if room < 2:
        return head(text, columns)
    return head(text, room // 2) + ellipsis + head(text[::-1], room - room // 2)[::-1]


def wrap(text: str, columns: int) -> list[str]:
    """Cleans `text` and breaks it into rows, at spaces where it can."""
    rows = []
    for line in map(clean, text.split("\n")):
        start = 0
        while True:
            window = line[start : start + 4 * max(columns, 1)]  # room for combining marks
            row = head(window, columns) or window[:1]
            if start + len(row) >= len(line):
                break
            space = line.rfind(" ", start, start + len(row) + 1) - start
            if space > 0 and row[:space].strip():
                row = row[:space]
                start += 1
            rows.append(row)
            start += len(row)
        rows.append(row)
    return rows


def is_caret(row: str) -> bool:
    return _CARET.match(row) is not None


def fit_carets(detail: str, columns: int, ellipsis: str) -> str:
    """Slides each source line and the caret under it sideways together, so neither wraps."""
    lines = detail.rstrip().split("\n")
    rows: list[str] = []
    while lines:
        line = lines.pop(0)
        if lines and is_caret(lines[0]):
            rows += _around_caret(line, lines.pop(0), columns, ellipsis)
        else:
            rows.append(line)
    return "\n".join(rows)


def _around_caret(source: str, marks: str, columns: int, ellipsis: str) -> list[str]:
    index = marks.index("^")
    # A caret line counts columns, unless the source still has characters that `clean` widens.
    raw = "\t" in source or printable(source) != source
    column = width(clean(source[:index])) if raw else index
    source = clean(source)
    marks = clean(marks[:index]).ljust(column)[:column] + clean(marks[index:])
    if width(source) > columns and column > columns * 2 // 3:
        hidden = head(source, min(column - columns // 3, width(source) - columns + 1) + 3)
        source = ellipsis + source[len(hidden) :]
        marks = " " * len(ellipsis) + marks[width(hidden) :]
    if width(source) > columns:
        source = head(source, columns - len(ellipsis)) + ellipsis
    return [source, head(marks, columns)]
