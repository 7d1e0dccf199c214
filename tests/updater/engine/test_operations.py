"""Each kind of operation, through the engine, held in memory and streamed."""

import lzma
import tracemalloc

import pytest
import zstandard

from tests.support import erofs_files, puffin, zucchini
from tests.support.devices import BY_NAME
from tests.support.patch_inputs import edited, prose
from tests.support.payloads import (
    BLOCK,
    PACKERS,
    Part,
    Payload,
    Writes,
    ab_phone,
    apply,
    assert_installed,
    full,
    noise,
)
from tests.support.signing import flip
from updater.base.sizes import MIB, round_up
from updater.engine import pipeline, produce
from updater.patch.bsdiff import make_bsdiff

OLD = prose(6 * BLOCK)[: 6 * BLOCK]


@pytest.fixture(params=["held", "streamed"])
def either_way(request, monkeypatch):
    if request.param == "streamed":
        for module in pipeline, produce:
            monkeypatch.setattr(module, "MAX_HELD_SIZE", 4 * BLOCK)
        monkeypatch.setattr(pipeline, "_BATCH_SIZE", BLOCK)


def padded(data):
    return data.ljust(round_up(len(data), BLOCK), b"\0")


def install(phone, part):
    payload = Payload(phone.key, part)
    phone.write(f"{BY_NAME}{part.name}_b", b"\xa5" * round_up(len(part.new), BLOCK))
    if part.old:
        phone.write(f"{BY_NAME}{part.name}_a", part.old)
    result = apply(phone, payload)
    assert result.code == 0, result.message
    assert_installed(phone, payload)


@pytest.mark.parametrize("kind", PACKERS)
def test_replacements_scatter_over_extents(phone, either_way, kind):
    part = Part("system", noise(600))
    install(phone, part.add(kind, [(300, 299), (0, 0), (1, 299)]).add(kind, [(599, 1), (0, 1)]))


def test_zero_and_discard_clear_what_was_there(phone):
    part = Part("system", noise(1) + bytes(3 * BLOCK)).add("REPLACE", [(0, 1)])
    install(phone, part.add("ZERO", [(3, 1), (1, 1)]).add("DISCARD", [(2, 1)]))


def test_an_image_may_end_within_a_block(phone):
    install(phone, full("boot", noise(2)[:5000], "REPLACE_XZ"))


def test_a_copy_gathers_and_scatters(phone, either_way):
    old = noise(8)
    new = old[5 * BLOCK :] + old[: 5 * BLOCK]
    install(phone, Part("boot", new, old).add("SOURCE_COPY", [(3, 5), (0, 3)], [(0, 2), (2, 6)]))


@pytest.mark.parametrize("kind", ["SOURCE_BSDIFF", "BROTLI_BSDIFF"])
def test_bsdiff(phone, either_way, kind):
    new = padded(edited(OLD))
    install(phone, Part("boot", new, OLD).add(kind, [(0, len(new) // BLOCK)], [(4, 2), (0, 4)]))


def _puffdiff():
    files = [puffin.make_zip({"a": text}) for text in (OLD, edited(OLD))]
    old, new = ((padded(data), extents) for data, extents in files)
    return old[0], new[0], puffin.wrap(*puffin.puffdiff_parts(old, new))


def _zucchini():
    return OLD, flip(OLD, 99), zucchini.raw_patch(OLD, flip(OLD, 99))


def _lz4diff():
    change = erofs_files.Change(OLD, flip(OLD, 99))
    old, new = padded(change.source), padded(change.target)
    tails = old[len(change.source) :], new[len(change.target) :]
    change.inner_patch = make_bsdiff(OLD + tails[0], flip(OLD, 99) + tails[1])
    return old, new, change.patch


@pytest.mark.parametrize(
    ("kind", "make"),
    [("PUFFDIFF", _puffdiff), ("ZUCCHINI", _zucchini), ("LZ4DIFF_BSDIFF", _lz4diff)],
)
def test_the_other_patches(phone, either_way, kind, make):
    old, new, patch = make()
    extents = [(0, len(new) // BLOCK)], [(0, len(old) // BLOCK)]
    install(phone, Part("boot", new, old).add(kind, *extents, patch))


@pytest.mark.parametrize(
    ("kind", "data", "cause"),
    [
        ("REPLACE", bytes(9 * BLOCK), "makes more than"),
        ("REPLACE", bytes(BLOCK), "must fill"),
        ("REPLACE_XZ", lzma.compress(bytes(4 * MIB), preset=0), "makes more than"),
        ("REPLACE_XZ", lzma.compress(noise(8), preset=0)[:-99], "ends early"),
        ("REPLACE_BZ", b"BZh9 no such thing", "bzip2 data"),
        ("REPLACE_ZSTD", b"no such thing", "zstd data"),
        ("SOURCE_BSDIFF", b"BSDIFF40" + b"\x7f" * 30, "damaged"),
    ],
    ids=range(7),
)
def test_signed_nonsense_is_error_28(phone, either_way, kind, data, cause):
    source = [(0, 1)] if "DIFF" in kind else []
    part = Part("boot", noise(8), bytes(BLOCK)).add(kind, [(0, 8)], source, data)
    result = apply(phone, Payload(phone.key, part))
    assert result.code == 28
    assert f"operation 0 ({kind}) of boot" in result.message
    assert cause in result.message


@pytest.mark.parametrize("kind", PACKERS)
def test_damaged_data_is_error_29_whatever_the_decoder_makes_of_it(phone, either_way, kind):
    payload = Payload(phone.key, full("boot", noise(16), kind))
    payload.data = flip(payload.data, payload.data_start + 2)
    assert apply(phone, payload).code == 29


def test_memory_does_not_grow_with_an_operation(make_phone):
    phone, size = ab_phone(make_phone, {"system": 128 * MIB}), 128 * MIB
    part = Part("system", bytes(size))
    part.add("REPLACE_ZSTD", [(0, size // BLOCK)], data=zstandard.compress(part.new))
    payload = Payload(phone.key, part)
    tracemalloc.start()
    try:
        assert apply(phone, payload).code == 0
        assert tracemalloc.get_traced_memory()[1] < 16 * MIB
    finally:
        tracemalloc.stop()


def test_a_manifest_of_over_ten_mebibytes(phone):
    part = full("boot", noise(4))
    payload = Payload(
        phone.key, part, dynamic_partition_metadata={"vabc_compression_param": "x" * 11 * MIB}
    )
    assert apply(phone, payload).code == 0
    assert_installed(phone, payload)


def test_partitions_are_written_in_the_same_order_every_time(make_phone):
    runs = []
    for phone in ab_phone(make_phone), ab_phone(make_phone):
        part = Part("system", noise(512))
        for start in range(0, 512, 64):
            part.add("REPLACE_BZ" if start % 128 else "REPLACE", [(start, 64)])
        writes = Writes()
        assert apply(phone, Payload(phone.key, part), storage=writes).code == 0
        runs.append([(kind, offset) for kind, _, offset in writes.operations])
    assert runs[0] == runs[1]
