import numpy as np
import pytest

from updater.patch.zucchini.container import Equivalences
from updater.patch.zucchini.cpp_sort import LIBRARIES
from updater.patch.zucchini.projection import Projection


def projection(*runs):
    return Projection(Equivalences(*np.array(runs).T), 50, 1000, LIBRARIES[0])


@pytest.mark.parametrize(
    ("runs", "places"),
    [
        ([(0, 100, 4), (2, 200, 3)], [100, 101, 102, 103, 202]),
        ([(0, 100, 3), (1, 200, 4)], [100, 200, 201, 202, 203]),
        ([(0, 100, 3), (2, 200, 3)], [100, 101, 102, 201, 202]),
        ([(1, 100, 2), (0, 200, 5)], [200, 201, 202, 203, 204]),
        ([(0, 100, 2), (0, 200, 2)], [100, 101]),
        # The third cuts the first short, and takes the second with it.
        ([(0, 100, 4), (1, 200, 2), (3, 300, 5)], [100, 101, 102, 300, 301, 302, 303, 304]),
        # Once trimmed by the first, the second is shorter than the third.
        ([(0, 100, 4), (2, 200, 4), (5, 300, 3)], [100, 101, 102, 103, 202, 300, 301, 302]),
    ],
)
def test_the_longer_run_keeps_what_two_share(runs, places):
    assert projection(*runs).copied(np.arange(50)).tolist() == places


def test_an_offset_that_was_not_copied_moves_like_the_nearest_run():
    moved = projection((5, 2, 5), (13, 113, 2), (20, 995, 2))
    expected = {0: 0, 4: 1, 11: 8, 12: 112, 17: 117, 18: 993, 49: 999, 50: 1000, 60: 1010}
    assert moved.guess(np.array(list(expected))).tolist() == list(expected.values())
