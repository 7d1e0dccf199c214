"""Scripts past a limit, through the real commands, with 1 GiB of memory."""

import pytest

from edify.errors import ScriptSyntaxError
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.syntax import MAX_NESTING
from tests.support.oversized import capped

NESTINGS = [
    (b"!", b""),
    (b"concat(", b")"),
    (b"concat(a, ", b")"),
    (b"if a then ", b" endif"),
    (b"if ", b" then a endif"),
    (b'if "" then a else ', b" endif"),
    (b"a == ", b""),
    (b"a + (", b")"),
    (b"a && (", b")"),
    (b'"" || (', b")"),
    (b"a; (", b")"),
]
COMMANDS = [("check", 1), ("eval", 6), ("fmt", 1), ("run", 1)]


@pytest.fixture
def edify(tmp_path):
    def run(verb, source, status):
        (script := tmp_path / "script").write_bytes(source)
        return capped("edify", verb, script, status=status)

    return run


@pytest.mark.parametrize(("verb", "status"), COMMANDS)
def test_too_many_bytes(edify, verb, status):
    said = edify(verb, b"#" * (MAX_SCRIPT_SIZE + 1), status)
    assert "limit" in said
    assert "16 MiB" in said


def test_tiny_statements_that_fill_the_largest_script(edify):
    assert "words, strings and signs" in edify("check", b"a;" * (MAX_SCRIPT_SIZE // 2), 1)


def test_a_string_that_is_all_escapes_takes_little_memory(edify):
    assert "error" not in edify("fmt", b'"%s"' % (b"\\q" * 8_000_000), 0)


def test_a_curly_quote_that_never_ends_takes_little_memory(edify):
    assert "curly" in edify("check", "\u201c".encode() + b"x" * 16_000_000, 1)


@pytest.mark.parametrize(("verb", "status"), COMMANDS)
def test_every_nesting_works_up_to_the_limit_and_is_refused_beyond(edify, verb, status):
    depth = MAX_NESTING - 2
    edify(verb, b";".join(left * depth + b"a" + right * depth for left, right in NESTINGS), 0)
    assert "nested more than 2000 deep" in edify(verb, b"(" * 100_000, status)


@pytest.mark.parametrize(("left", "right"), [*NESTINGS, (b"(", b")")])
def test_every_nesting_counts(left, right):
    with pytest.raises(ScriptSyntaxError, match="nested more than"):
        parse(left * 21_000 + b"a" + right * 21_000, "script")


def test_a_string_that_doubles(edify):
    double = b'write_value(read_file("/tmp/a") + read_file("/tmp/a"), "/tmp/a");\n'
    said = edify("run", b'write_value("ab", "/tmp/a");\n' + double * 40, 1)
    assert "the joined string is over the limit of 64 MiB" in said
