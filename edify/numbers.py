"""Numbers as Android's C library reads them. Python's int() and float() accept too much.

Each `parse_` rule allows white space before the number and nothing after it.
"""

import math
import re

_INT = re.compile(rb"\s*(?:0[xX](?P<hex>[0-9a-fA-F]+)|(?P<sign>[-+]?)(?P<decimal>[0-9]+))")
_C_INT = re.compile(
    rb"\s*(?P<sign>[-+]?)"
    rb"(?:0[xX](?P<hex>[0-9a-fA-F]+)|(?P<octal>0[0-7]*)|(?P<decimal>[1-9][0-9]*))"
)
_FLOAT = re.compile(rb"\s*[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)
_HEX_FLOAT = re.compile(
    rb"\s*[-+]?0x(?:[\da-f]+(?:\.[\da-f]*)?|\.[\da-f]+)(?:p[-+]?\d+)?", re.IGNORECASE
)
_BASES = {"hex": 16, "octal": 8, "decimal": 10}
_MOST_DIGITS = 22  # 64 bits, in octal


def parse_int(text: bytes) -> int | None:
    """Parses as comparisons do: signed 64 bits, decimal or 0x. `010` is ten."""
    return _integer(_INT.fullmatch(text), 2**63 - 1)


def parse_c_int(text: bytes) -> int | None:
    """Parses a mode, an id or capabilities: 64 bits, signed or not. `010` is eight."""
    return _integer(_C_INT.fullmatch(text), 2**64 - 1)


def parse_float(text: bytes) -> float | None:
    """Parses a finite number, written as for strtod."""
    try:
        if _FLOAT.fullmatch(text):
            number = float(text)
        elif _HEX_FLOAT.fullmatch(text):
            number = float.fromhex(text.decode())
        else:
            return None
    except OverflowError:
        return None
    return number if math.isfinite(number) else None


def leading_int(text: bytes) -> int:
    """Parses as strtol does in base 10: as much as is a number, or else 0."""
    match = re.match(rb"\s*[-+]?[0-9]{1,18}", text)
    return int(match[0]) if match else 0


def leading_float(text: bytes) -> float:
    """Parses as strtod does: as much as is a number, or else 0."""
    match = _FLOAT.match(text)
    return (match and parse_float(match[0])) or 0.0


def _integer(match: re.Match[bytes] | None, largest: int) -> int | None:
    if not match or not match.lastgroup:
        return None
    digits = match[match.lastgroup].lstrip(b"0") or b"0"
    if len(digits) > _MOST_DIGITS:
        return None
    number = int((match["sign"] or b"") + digits, _BASES[match.lastgroup])
    return number if -(2**63) <= number <= largest else None
