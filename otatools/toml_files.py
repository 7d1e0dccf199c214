"""Reading the TOML files that people type: a phone's, and edify.toml."""

import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

from edify.spelling import nearest
from updater.base.sizes import format_size
from updater.base.textfile import decode_lines

T = TypeVar("T")
Table = dict[str, Any]

_KINDS = {str: "a string", bool: "true or false", int: "a whole number", dict: "a table"}


class Mistake(Exception):
    """Says what is wrong in a file, whose name the caller adds."""


def read_table(path: Path, newest_format: int, max_size: int) -> Table:
    with path.open("rb") as stream:
        data = stream.read(max_size + 1)
    if len(data) > max_size:
        raise Mistake(f"{path.name} is larger than the limit of {format_size(max_size)}")
    lines = decode_lines(data)
    for number, line in enumerate(lines, 1):
        if re.search("[\udc80-\udcff]", line):
            raise Mistake(f"line {number} of {path.name} is not UTF-8; save the file as that")
    text = "\n".join(lines)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise Mistake(f"{path.name} is not TOML: {error}{_advice(text, str(error))}") from None
    if (version := get(table, "format", int, 0)) > newest_format:
        raise Mistake(
            f"it has format {version}, and this release reads up to {newest_format}; "
            "upgrade edify-recovery"
        )
    return table


def _advice(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "; it has curly quotes, where it needs straight ones"
    if "\xa0" in line:
        return "; it has a no-break space, where it needs a plain one"
    return '; text needs quotes, as in "android9"' * complaint.startswith("Invalid value")


def flat_properties(table: Table, prefix: str = "") -> Iterator[tuple[str, str]]:
    """TOML makes nested tables of a dotted name that has no quotes."""
    for key, value in table.items():
        if isinstance(value, dict) and len(prefix) < 1000:
            yield from flat_properties(value, f"{prefix}{key}.")
        elif isinstance(value, str | int | float) and not re.search("[\n\0]", f"{key}{value}"):
            yield prefix + key, str(value).lower() if isinstance(value, bool) else str(value)
        else:
            raise Mistake(f"the property {prefix}{key} must be one line of text")


def names_in(value: Any, key: str) -> list[str]:
    names = value.split() if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise Mistake(f"{key} must be names with spaces between them, or a list of names")
    return names


def get(table: Table, key: str, kind: type[T], default: T) -> T:
    value = table.get(key, default)
    if type(value) is not kind:
        raise Mistake(f"{key} must be {_KINDS[kind]}, not {value!r:.60}")
    return value


def choice(table: Table, key: str, choices: list[str]) -> str:
    """The first choice is the default."""
    value = table.get(key, choices[0])
    if str(value).lower() not in choices:
        near = nearest(str(value)[:60], choices)
        hint = f"; did you mean {near}?" if near else ""
        raise Mistake(f"{key} must be one of {', '.join(choices)}, not {value!r:.60}{hint}")
    return str(value).lower()


def require_known(table: Table, keys: Collection[str], where: str) -> None:
    for key in table:
        if key not in keys:
            near = nearest(key[:60], keys, 0.6)
            hint = f"did you mean {near}?" if near else f"it takes {', '.join(keys)}"
            raise Mistake(f"{where} has the unknown key {key!r:.60}; {hint}")
