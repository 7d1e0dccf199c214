import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.block.ranges import BlockSet, Ranges
from updater.errors import PackageError

RUNS = st.lists(st.tuples(st.integers(0, 40), st.integers(1, 8)).map(lambda r: (r[0], sum(r))))


def blocks_of(runs):
    return [block for run in runs for block in range(*run)]


def test_runs_keep_their_order():
    ranges = Ranges.parse("4,10,12,0,1")
    assert list(ranges.spans()) == [(40960, 8192), (0, 4096)]
    assert (str(ranges), ranges.describe()) == ("4,10,12,0,1", "blocks 10-11, 0")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "whole numbers"),
        ("0", "pairs"),
        ("2,-1,4", "negative"),
        ("2,4,4", "empty or negative"),
        ("2,5,4", "empty or negative"),
        ("4,1,2", "announces 4 numbers and has 2"),
        ("3,1,2,3", "pairs"),
        ("2,0,2147483648", "limit"),
        ("2,0,1_0", "whole numbers"),
    ],
)
def test_malformed_ranges_are_refused(text, cause):
    with pytest.raises(PackageError, match=cause):
        Ranges.parse(text)


@given(RUNS, RUNS)
def test_a_block_set_agrees_with_a_set(added, asked):
    blocks, model = BlockSet(added), set(blocks_of(added))
    assert blocks_of(blocks) == sorted(model)
    assert len(list(blocks)) == sum(block - 1 not in model for block in model)
    assert blocks_of(blocks.inside(asked)) == [n for n in blocks_of(asked) if n in model]
    assert blocks_of(blocks.outside(asked)) == [n for n in blocks_of(asked) if n not in model]
    assert blocks.touches(asked) == bool(model.intersection(blocks_of(asked)))
