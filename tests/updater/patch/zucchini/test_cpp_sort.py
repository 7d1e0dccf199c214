import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.commands import needs, run
from updater.patch.zucchini.cpp_sort import LIBRARIES, sorted_order

ANDROID, CLANG, GCC = LIBRARIES
SORTER = """
#include <algorithm>
#include <cstdio>
#ifndef __GLIBCXX__
#error not libstdc++
#endif
struct Item { int key, origin; } items[9999];
int main() {
    for (int size; scanf("%d", &size) == 1; puts("")) {
        for (int i = 0; i < size; i++) scanf("%d", &items[i].key), items[i].origin = i;
        std::sort(items, items + size, [](Item a, Item b) { return a.key < b.key; });
        for (int i = 0; i < size; i++) printf("%d ", items[i].origin);
    }
}
"""


def key_lists():
    """Scattered keys, and nearly sorted ones like those of real patches, all with repeats."""
    for size in [*range(40), 127, 128, 129, 130, 999, 1000, 1001, 2500]:
        noise = [zlib.crc32(b"%d of %d" % (index, size)) for index in range(size)]
        for spread in 2, size // 3 + 1:
            yield [value % spread for value in noise]
        for rarity in 3, 11, 101, 9973:
            yield [i // 2 if n % rarity else n % size // 2 for i, n in enumerate(noise)]
        yield [min(index, size - index) // 2 for index in range(size)]


def orders(library):
    return "".join(
        "".join(f"{origin} " for origin in sorted_order(keys, library)) + "\n"
        for keys in key_lists()
    )


def as_input():
    return "".join(f"{len(keys)} {' '.join(map(str, keys))}\n" for keys in key_lists()).encode()


@given(st.lists(st.integers(0, 30), min_size=20, max_size=200), st.sampled_from(LIBRARIES))
def test_it_sorts(keys, library):
    order = sorted_order(keys, library)
    assert sorted(order) == list(range(len(keys)))
    assert [keys[index] for index in order] == sorted(keys)


@needs("g++")
def test_gcc_order_is_that_of_the_real_library(tmp_path):
    built = run("g++", "-xc++", "-", "-o", tmp_path / "sort", input=SORTER.encode(), status=None)
    if "not libstdc++" in built.text:
        pytest.skip("needs a g++ that uses libstdc++")
    assert run(tmp_path / "sort", input=as_input()).text == orders(GCC)


@pytest.mark.parametrize(("library", "crc"), [(ANDROID, 0xCEC8D3A6), (CLANG, 0x8060C272)])
def test_libcxx_orders_are_those_of_the_real_libraries(library, crc):
    """The CRCs are of SORTER's output with the sort of Android 14's libc++, and of libc++ 19."""
    assert zlib.crc32(orders(library).encode()) == crc
