"""The two layouts of the property area, searched the way that bionic searches them."""

import struct

from hypothesis import given
from hypothesis import strategies as st

from updater.device.virtual.sandbox.properties import table_area, trie_area

_NAMES = st.lists(st.text("ab_", min_size=1, max_size=9), min_size=1, max_size=4).map(".".join)
_PROPERTIES = st.dictionaries(_NAMES, st.text("xyz/:") | st.just("long" * 30), max_size=20)


def _word(area, at):
    return struct.unpack_from("<I", area, at)[0]


def _text(area, at):
    return area[at : area.index(0, at)].decode()


def _find_in_table(area, name, slots_at):
    for slot in struct.unpack_from(f"<{_word(area, 0)}I", area, slots_at):
        at = slot & 0xFFFFFF
        if slot >> 24 == len(name) and area.startswith(name.encode(), at):
            return area[at + 36 :][: _word(area, at + 32) >> 24].decode()
    return None


def _find_in_trie(area, name):
    data, node = area[128:], 0
    for part in name.split("."):
        node = _word(data, node + 16)
        while node and (here := _text(data, node + 20)) != part:
            node = _word(data, node + (8 if (len(part), part) < (len(here), here) else 12))
        if not node:
            return None
    if not (record := _word(data, node + 4)):
        return None
    assert _text(data, record + 96) == name
    is_long = _word(data, record) & 1 << 16
    return _text(data, record + (_word(data, record + 60) if is_long else 4))


@given(_PROPERTIES, _NAMES)
def test_every_property_is_found_in_the_trie(properties, other):
    area = trie_area(properties)
    for name in *properties, other:
        assert _find_in_trie(area, name) == properties.get(name)


@given(_PROPERTIES, st.sampled_from([16, 32]))
def test_every_property_that_fits_is_found_in_the_table(properties, slots_at):
    area = table_area(properties)
    for name, value in properties.items():
        assert _find_in_table(area, name, slots_at) == (value[:91] if len(name) < 32 else None)
