"""Works Android's Reed-Solomon code, RS(255, k) over GF(256), on many codewords at once.

A row holds the byte at one position of every codeword. Read as a polynomial with position 0 as its
highest term, a valid codeword is zero at the first `roots` powers of 2. What it is there instead,
its syndromes, tells what must be added at known positions to make it valid. That one solver mends
erasures, and also encodes: parity is an erasure of the last positions.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

Row = NDArray[np.uint8]

CODEWORD_SIZE = 255
_FIELD_POLYNOMIAL = 0x11D
_POWERS = list(
    accumulate(
        range(CODEWORD_SIZE - 1),
        lambda power, _: power << 1 ^ (_FIELD_POLYNOMIAL if power & 0x80 else 0),
        initial=1,
    )
)
_LOGARITHMS = {power: exponent for exponent, power in enumerate(_POWERS)}


def syndromes(rows: Iterable[Row], roots: int, width: int) -> list[Row]:
    """Returns the syndromes of `width` codewords, given their 255 rows in order."""
    values = [np.zeros(width, np.uint8) for _ in range(roots)]
    for row in rows:
        values = [_scale(value, _POWERS[root]) ^ row for root, value in enumerate(values)]
    return values


def erasure_error(values: Sequence[Row], position: int, erased: Sequence[int]) -> Row:
    """Finds the error at `position`, if all are at the `erased` positions, at most `roots`."""
    polynomial, scale = [1], 1  # Zero at the other erasures; lowest term first.
    for other in erased:
        if other != position:
            shifted, scaled = [0, *polynomial], [_times(c, _locator(other)) for c in polynomial]
            polynomial = [a ^ b for a, b in zip(shifted, [*scaled, 0], strict=True)]
            scale = _times(scale, _locator(position) ^ _locator(other))
    error = np.zeros_like(values[0])
    for coefficient, value in zip(polynomial, values[: len(polynomial)], strict=True):
        error ^= _scale(value, coefficient)
    return _scale(error, _POWERS[-_LOGARITHMS[scale]])


def lone_error(values: Sequence[Row], position: int) -> Row:
    """Returns the error at `position` in the codewords that have no other; zero in the rest."""
    error = values[0].copy()
    for root, value in enumerate(values[1:]):
        error[_scale(values[root], _locator(position)) != value] = 0
    return error


def _locator(position: int) -> int:
    return _POWERS[CODEWORD_SIZE - 1 - position]


def _times(a: int, b: int) -> int:
    return _POWERS[(_LOGARITHMS[a] + _LOGARITHMS[b]) % CODEWORD_SIZE] if a and b else 0


@cache
def _products(factor: int) -> bytes:
    return bytes(_times(factor, byte) for byte in range(256))


def _scale(row: Row, factor: int) -> Row:
    if factor == 1:
        return row
    if factor == 2:  # All that Android's two roots need for each row, and numpy vectorizes it.
        doubled: Row = (row + row) ^ (row >= 0x80).view(np.uint8) * (_FIELD_POLYNOMIAL & 0xFF)
        return doubled
    return np.frombuffer(row.tobytes().translate(_products(factor)), np.uint8)
