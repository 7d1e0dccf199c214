"""The Python and the C codec, against streams spelled out bit by bit, zlib, and each other."""

import importlib
import random
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from updater.patch import puff as python_codec

LIMIT = 1 << 20
END = b"\xff\x81"
STRATEGIES = [zlib.Z_DEFAULT_STRATEGY, zlib.Z_FIXED, zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE]


@pytest.fixture(scope="module")
def c_codec():
    return pytest.importorskip("updater.patch._puff", reason="needs the C extension")


@pytest.fixture(params=["puff", "_puff"], scope="module")
def codec(request):
    if request.param == "_puff":
        request.getfixturevalue("c_codec")
    return importlib.import_module(f"updater.patch.{request.param}")


def pack(bits):
    """Bytes from bits written in the order they are read."""
    bits = bits.replace(" ", "")
    return int(bits[::-1], 2).to_bytes(-(-len(bits) // 8), "little")


def number(value, width):
    return f"{value:0{width}b}"[::-1]


def dynamic_header(literals, distances, code_lengths):
    counts = number(literals - 257, 5) + number(distances - 1, 5) + number(len(code_lengths) - 4, 4)
    return "1 01" + counts + "".join(number(length, 3) for length in code_lengths)


def deflate(data, level=6, strategy=zlib.Z_DEFAULT_STRATEGY, flushes=0):
    compressor = zlib.compressobj(level, zlib.DEFLATED, -15, 8, strategy)
    step = len(data) // (flushes + 1) + 1
    modes = [zlib.Z_BLOCK, zlib.Z_SYNC_FLUSH, zlib.Z_PARTIAL_FLUSH]
    parts = [
        compressor.compress(data[start : start + step]) + compressor.flush(modes[start % 3])
        for start in range(0, len(data), step)
    ]
    return b"".join(parts) + compressor.flush()


def every_length_and_distance():
    rng = random.Random(1)
    data = bytearray(rng.randbytes(33000))
    for length in range(3, 259):
        for _ in range(length):
            data.append(data[-int(2 ** (length * 37 % 256 / 17.1))])
        data += rng.randbytes(2)
    return bytes(data)


# Code-length code: 18 is 0, 1 is 10, 2 is 11. Then "a" has 1 bit, end and length 3 have 2 each,
# and the only distance has 1.
CODE_LENGTHS = [0, 0, 1, *[0] * 12, 2, 0, 2]
LENGTHS = f"0{number(86, 7)} 10 0{number(127, 7)} 0{number(9, 7)} 11 11 10"
DYNAMIC = dynamic_header(258, 1, CODE_LENGTHS) + LENGTHS
DYNAMIC_PUFF = bytes.fromhex("0013 c0 01000e 001000000000000202 72019b25020201")
VECTORS = {
    "empty stored": ("1 00 00000" + "0" * 16 + "1" * 16, b"\0\0\x80" + END),
    "stored, with padding bits": (
        "0 00 10100" + number(1, 16) + number(0xFFFE, 16) + number(ord("x"), 8),
        b"\0\0\x05\0x" + END,
    ),
    "empty fixed": ("1 10 0000000", b"\0\0\xa0" + END),
    "short match": ("1 10 10010001 0000001 00000 0000000", b"\0\0\xa0\0a\x80\0\0" + END),
    "match of 129": ("1 10 11000000 0111 00001 0000000", b"\0\0\xa0\xfe\0\x01" + END),
    "match of 130": ("1 10 11000000 1111 00001 0000000", b"\0\0\xa0\xff\0\0\x01" + END),
    "longest, furthest match": (
        "1 10 11000101 11101" + "1" * 13 + "0000000",
        b"\0\0\xa0\xff\x80\x7f\xff" + END,
    ),
    "dynamic": (DYNAMIC + "0 11 0 10", DYNAMIC_PUFF + b"\0a\x80\0\0" + END),
}


@pytest.mark.parametrize("name", VECTORS)
def test_known_streams(codec, name):
    bits, puffed = VECTORS[name]
    assert codec.puff(pack(bits), 0, len(puffed)) == puffed
    assert codec.huff(puffed, 0, len(pack(bits))) == pack(bits)


@pytest.mark.parametrize("skip", range(8))
def test_a_stream_may_start_at_any_bit(codec, skip):
    bits, puffed = VECTORS["dynamic"]
    assert codec.puff(pack("1" * skip + bits), skip, LIMIT) == puffed
    assert codec.huff(puffed, skip, LIMIT) == pack("0" * skip + bits)


@pytest.mark.parametrize(
    ("count", "runs"),
    [
        (127, [(b"\x7e", 127)]),
        (128, [(b"\x7f\0\0", 128)]),
        (65663, [(b"\x7f\xff\xff", 65663)]),
        (65665, [(b"\x7f\xff\xff", 65663), (b"\x01", 2)]),
    ],
)
def test_runs_of_literals(codec, count, runs):
    stream = pack(DYNAMIC + "0" * count + "10")
    puffed = DYNAMIC_PUFF + b"".join(lead + b"a" * size for lead, size in runs) + END
    assert codec.puff(stream, 0, LIMIT) == puffed
    assert codec.huff(puffed, 0, LIMIT) == stream


def test_a_literal_at_the_very_end_is_misread_as_puffin_misreads_it(codec):
    # End has the code 0, "a" 100, "b" 101 and "c" 15 bits. Only the first bit of "b" is seen.
    lengths = f"11{number(86, 7)} 01 01 10 11{number(127, 7)} 11{number(7, 7)} 00 00"
    header = dynamic_header(257, 1, [0, 0, 2, *[0] * 10, 2, 0, 0, 0, 2, 2])
    stream = pack(header + lengths + "101 0")
    assert codec.puff(stream, 0, LIMIT).endswith(b"\0a" + END)


@pytest.mark.parametrize(("level", "strategy"), [(0, 0), (1, 0), *((9, s) for s in STRATEGIES)])
def test_zlib_streams_come_back_bit_for_bit(codec, level, strategy):
    stream = deflate(every_length_and_distance(), level, strategy, flushes=7)
    assert codec.huff(codec.puff(stream, 0, LIMIT), 0, len(stream)) == stream


@pytest.mark.parametrize(
    ("bits", "cause"),
    [
        ("1 11 00000", "reserved type"),
        ("1 00 00000" + "0" * 32, "disagree"),
        ("1 00 00000" + number(9, 16) + number(0xFFF6, 16), "ends inside a block"),
        ("1 10 10010001 10010", "ends inside a block"),
        ("1 10 11000110 00000 0000000", "reserved length"),
        ("1 10 0000001 11110 0000000", "match no Huffman code"),
        (dynamic_header(287, 1, CODE_LENGTHS), "too many symbols"),
        (dynamic_header(257, 1, [1, 1, 1, 0]), "oversubscribed"),
        (dynamic_header(257, 1, [1, 1, 0, 0]) + "0 00", "before giving one"),
        (dynamic_header(257, 1, CODE_LENGTHS) + "01111111" * 2, "more code lengths"),
    ],
)
def test_bad_deflate_is_refused(codec, bits, cause):
    with pytest.raises(ValueError, match=cause):
        codec.puff(pack(bits), 0, LIMIT)


@pytest.mark.parametrize(
    ("puffed", "cause"),
    [
        (b"\0\0\xe0" + END, "reserved type"),
        (b"\0\0\xa0\x05ab", "ends inside a block"),
        (b"\0\x01\xa0\0" + END, "header"),
        (b"\0\0\x80\0a\0b" + END, "more than one run"),
        (b"\0\0\x80\x7f\xff\xff" + bytes(65663) + END, "too wide"),
        (b"\0\0\xa0\xff\x82\0\0" + END, "too wide"),
        (b"\0\0\xa0\x80\x80\0" + END, "too wide|no Huffman code"),
        (DYNAMIC_PUFF + b"\0b" + END, "no Huffman code"),
    ],
    ids=range(8),
)
def test_bad_puff_is_refused(codec, puffed, cause):
    with pytest.raises(ValueError, match=cause):
        codec.huff(puffed, 0, LIMIT)


def test_results_keep_to_their_limit(codec):
    bits, puffed = VECTORS["dynamic"]
    for convert, data, result in (codec.puff, pack(bits), puffed), (codec.huff, puffed, pack(bits)):
        for limit in range(len(result)):
            with pytest.raises(ValueError, match="longer than declared"):
                convert(data, 0, limit)


def outcome(convert, data, skip, limit):
    try:
        return convert(data, skip, limit)
    except ValueError:
        return None


@st.composite
def streams(draw):
    words = draw(st.lists(st.binary(min_size=1, max_size=12), min_size=1, max_size=12))
    data = b"".join(random.Random(0).choices(words, k=draw(st.integers(0, 200))))
    level, strategy = draw(st.integers(0, 9)), draw(st.sampled_from(STRATEGIES))
    return deflate(data, level, strategy, draw(st.integers(0, 3)))


@given(streams())
def test_c_and_python_agree(c_codec, stream):
    puffed = python_codec.puff(stream, 0, LIMIT)
    assert c_codec.puff(stream, 0, len(puffed)) == puffed
    assert c_codec.huff(puffed, 0, LIMIT) == python_codec.huff(puffed, 0, LIMIT) == stream


@settings(max_examples=150)
@given(streams(), st.integers(0, 1 << 32))
def test_c_and_python_agree_on_damaged_input(c_codec, stream, seed):
    rng = random.Random(seed)
    for name, data in [("puff", stream), ("huff", c_codec.puff(stream, 0, LIMIT))] * 8:
        damaged = bytearray(data[: rng.choice([None, None, rng.randrange(len(data)) + 1])])
        for _ in range(rng.randrange(3)):
            damaged[rng.randrange(min(len(damaged), rng.choice([8, 60, LIMIT])))] ^= rng.choice(
                [1 << rng.randrange(8), rng.randrange(256)]
            )
        arguments = bytes(damaged), rng.choice([0, 0, 0, 3]), rng.choice([LIMIT, len(stream)])
        expected = outcome(getattr(python_codec, name), *arguments)
        assert outcome(getattr(c_codec, name), *arguments) == expected
