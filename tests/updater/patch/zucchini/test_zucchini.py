import contextlib
import random
import struct
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.dex_programs import dex_program
from tests.support.elf_programs import MACHINES, elf_program
from tests.support.zucchini import (
    compress,
    element,
    make_patch,
    raw,
    serialize,
    shared_runs,
    signed,
    unsigned,
)
from updater.errors import PatchError
from updater.patch.zucchini import apply_zucchini
from updater.patch.zucchini.cpp_sort import LIBRARIES, sorted_order

KINDS = {b"Ex86": 3, b"Ex64": 3, b"EA32": 7, b"EA64": 5, b"DEX ": 42}


@cache
def program(name, version):
    return elf_program(name, version) if name in MACHINES else dex_program(version)


def apply(old, new, *elements):
    return apply_zucchini(bytes(old), compress(serialize(old, new, elements)), len(new))


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(("before", "after"), [(0, 1), (1, 0), (1, 2), (0, 0)])
def test_every_kind_of_reference_is_corrected(name, before, after):
    old, new = program(name, before), program(name, after)
    assert len(old.references) == KINDS[name]
    assert apply(old.data, new.data, element(old, new)) == new.data


@pytest.mark.parametrize("name", [b"EA32", b"EA64"])
def test_branches_reach_far(name):
    old, new = (elf_program(name, version, blocks=6000) for version in (0, 1))
    assert apply_zucchini(old.data, make_patch(old, new), len(new.data)) == new.data


@given(st.binary(min_size=1, max_size=300), st.binary(min_size=1, max_size=300), st.randoms())
def test_raw_elements_copy_insert_and_change_bytes(old, new, rng):
    runs, start = [], rng.randint(0, 5)
    while start < len(new):
        source = rng.randrange(len(old))
        size = rng.randint(1, min(len(old) - source, len(new) - start))
        runs.append((source, start, size))
        start += size + rng.randint(0, 5)
    assert apply(old, new, element(raw(old), raw(new), runs)) == new


def test_elements_may_lie_anywhere_in_the_files():
    dex, elf = ([program(name, version) for version in (0, 1)] for name in (b"DEX ", b"EA32"))
    old, new = b"odd" + elf[0].data + dex[0].data, dex[1].data + b"!" + elf[1].data
    elements = element(*dex), element(raw(old), raw(b"!")), element(*elf)
    places = (3 + len(elf[0].data), 0), (0, len(dex[1].data)), (3, len(dex[1].data) + 1)
    for fields, place in zip(elements, places, strict=True):
        fields["header"][0:3:2] = place
    assert apply(old, new, *elements) == new


def test_a_run_copied_twice_is_owned_as_the_library_of_the_maker_decided():
    old, new = program(b"DEX ", 0), program(b"DEX ", 1)
    runs = [run for run in shared_runs(old, new) if run[0] + run[2] <= old.offset("text")]
    for number in range(20):
        for name in ("text", number), ("annotation", 7 * number % 20):
            runs.append([old.offset(("text", number)), new.offset(name), 8])
    runs.sort(key=lambda run: run[1])
    patches = set()
    for library in LIBRARIES:
        order = sorted_order([run[0] for run in runs], library)
        owners = {runs[index][0]: runs[index] for index in reversed(order)}
        patches.add(make_patch(old, new, runs=runs, owners=list(owners.values())))
    assert [apply_zucchini(old.data, patch, len(new.data)) for patch in patches] == [new.data] * 3


def with_header(index, value):
    return lambda fields: fields["header"].__setitem__(index, value)


def with_stream(name, change):
    return lambda fields: fields.update({name: change(fields[name])})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (with_header(0, 1), "outside the source"),
        (with_header(1, 0), "empty"),
        (with_header(2, 1), "do not cover the target"),
        (with_header(4, b"Px64"), "only ELF, DEX and raw"),
        (with_header(4, b"NoOp"), "raw element corrects references"),
        (with_header(4, b"Ex64"), "no 64-bit ELF file for machine 62"),
        (with_header(4, b"DEX "), "DEX element cannot be read"),
        (with_header(5, 2), "version 2"),
        (with_stream("lengths", lambda s: s + b"\1"), "differ in length"),
        (with_stream("lengths", lambda s: s + b"\x80"), "unfinished"),
        (with_stream("lengths", lambda s: b"\x80" * 5 + s), "longer than five"),
        (with_stream("old_skips", lambda s: signed([-1]) + s[1:]), "outside its element"),
        (with_stream("new_skips", lambda s: unsigned([1 << 31]) + s[1:]), "outside its element"),
        (with_stream("extra", lambda s: s + b"x"), "and adds"),
        (with_stream("extra", lambda s: bytes(len(s))), "Invalid new_image"),
        (with_stream("changes", lambda s: b"\0" + s[1:]), "single bytes"),
        (with_stream("changed", lambda s: unsigned([1 << 20]) + s[1:]), "single bytes"),
        (with_stream("deltas", lambda s: s + b"\0"), "1 more references"),
        (with_stream("deltas", lambda s: s[:9]), "fewer references"),
        (with_stream("deltas", lambda s: signed([-999]) + s[1:]), "Invalid reference_delta"),
        (with_stream("pools", lambda pools: pools * 2), "repeated or reserved pool"),
    ],
)
def test_a_bad_element_is_refused_with_its_fault(damage, cause):
    old, new = program(b"EA64", 0), program(b"EA64", 1)
    fields = element(old, new)
    damage(fields)
    with pytest.raises(PatchError, match=cause):
        apply(old.data, new.data, fields)


SMALL = serialize(b"old", b"new!", [element(raw(b"old"), raw(b"new!"))])


@pytest.mark.parametrize(
    ("source", "patch", "max_size", "cause"),
    [
        (b"olD", compress(SMALL), 4, "Invalid old_image"),
        (b"old", compress(SMALL), 3, "makes 4 bytes"),
        (b"old", b"\xff" * 9, 4, "not a brotli stream"),
        (b"old", compress(SMALL)[:-2], 4, "cut short"),
        (b"old", compress(bytes(20 << 20)), 4, "unpacks to"),
        (b"old", compress(b"PUF1"), 4, "not a Zucchini patch"),
        (b"old", compress(b"Zucc\2" + SMALL[5:]), 4, "version 2.0"),
        (b"old", compress(SMALL[:16] + b"\xff" * 4 + SMALL[20:]), 4, "limit is 2 GiB"),
        (b"old", compress(SMALL[:24] + struct.pack("<I", 1 << 30)), 4, "elements; the limit"),
        (b"old", compress(SMALL[:-1]), 4, "too soon"),
        (b"old", compress(SMALL + b"\0"), 4, "follow its last element"),
    ],
    ids=range(11),
)
def test_what_does_not_fit_is_refused(source, patch, max_size, cause):
    with pytest.raises(PatchError, match=cause):
        apply_zucchini(source, patch, max_size)


@cache
def good_element(name):
    return element(program(name, 0), program(name, 1))


@settings(max_examples=400)
@given(st.sampled_from(list(KINDS)), st.booleans(), st.integers(0, 1 << 32))
def test_damage_gives_our_error_or_the_right_target(name, in_source, seed):
    """A damaged source comes with its own CRC, so that it reaches the disassemblers."""
    rng = random.Random(seed)
    old, new = bytearray(program(name, 0).data), program(name, 1).data

    def damage(data):
        for _ in range(rng.randint(1, 4)):
            place = rng.choice([rng.randrange(len(data)), rng.randrange(64), -rng.randint(1, 320)])
            data[place % len(data)] = rng.choice([0, 0xFF, rng.randrange(256)])

    if in_source:
        damage(old)
    patch = bytearray(serialize(old, new, [good_element(name)]))
    if not in_source:
        damage(patch)
    with contextlib.suppress(PatchError):
        assert apply_zucchini(old, compress(patch), len(new)) == new
