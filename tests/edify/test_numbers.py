import pytest

from edify.numbers import leading_float, leading_int, parse_c_int, parse_float, parse_int


@pytest.mark.parametrize(
    ("text", "compared", "c_style"),
    [
        (b"0", 0, 0),
        (b"0755", 755, 0o755),
        (b"6755", 6755, 6755),
        (b"089", 89, None),
        (b" +7", 7, 7),
        (b"0xC0", 192, 192),
        (b"-0x10", None, -16),
        (b"0xffffffffffffffff", None, 2**64 - 1),
        (b"0x10000000000000000", None, None),
        pytest.param(b"0" * 5000 + b"1", 1, 1, id="many zeros"),
        pytest.param(b"9" * 5000, None, None, id="many digits"),
        *((text, None, None) for text in (b"", b"0x", b"1 ", b"1\n", b"1_0", b"0o7", b"1.0")),
    ],
)
def test_integers(text, compared, c_style):
    assert (parse_int(text), parse_c_int(text)) == (compared, c_style)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *[(b"0.500000", 0.5), (b" .25", 0.25), (b"1.", 1), (b"-1E2", -100), (b"0x1.8p1", 3)],
        *(
            (text, None)
            for text in (b"", b".", b"0,5", b"1_0", b"1 ", b"nan", b"1e999", b"0x1p9999")
        ),
    ],
)
def test_floats(text, number):
    assert parse_float(text) == number


@pytest.mark.parametrize(
    ("text", "whole", "real"), [(b" -12.5s", -12, -12.5), (b"010", 10, 10.0), (b"none", 0, 0.0)]
)
def test_old_updaters_take_as_much_as_is_a_number(text, whole, real):
    assert (leading_int(text), leading_float(text)) == (whole, real)
