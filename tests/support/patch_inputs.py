"""Inputs for the tests of patch formats: believable contents, and damage."""

import random
from contextlib import suppress

from hypothesis import strategies as st

from updater.errors import PatchError


def prose(size, seed=0):
    """Text that compresses about as well as a program does."""
    rng = random.Random(seed)
    words = [bytes(rng.choices(range(97, 123), k=rng.randint(2, 9))) for _ in range(300)]
    return b" ".join(rng.choices(words, k=size // 4 + 9))[:size]


def edited(data, seed=0, edits=5):
    rng, data = random.Random(seed), bytearray(data)
    for _ in range(edits):
        start = rng.randrange(len(data))
        data[start : start + rng.randrange(20)] = rng.randbytes(rng.randrange(1, 20))
    return bytes(data)


@st.composite
def damaged(draw, data):
    """`data` with a few bytes changed, and sometimes cut short."""
    data = bytearray(data)
    for _ in range(draw(st.integers(1, 3))):
        data[draw(st.integers(0, len(data) - 1))] = draw(st.integers(0, 255))
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


def assert_bounded_or_refused(apply, source, patch, max_size):
    with suppress(PatchError):
        assert len(apply(source, patch, max_size)) <= max_size
