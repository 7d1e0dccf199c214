import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edify.cache import private_file
from edify.errors import ScriptSyntaxError
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.source import Source, Span
from edify.syntax import MAX_NESTING, FunctionCall, walk
from tests.support.edify_scripts import damaged_scripts, outcome


def test_walk_gives_each_node_with_its_span_in_source_order():
    script = parse(b'f(a, (!"b")) || c;\nif d then e endif;', "s")
    assert [(type(node).__name__, script.text(node.span)) for node in walk(script.root)][1:] == [
        ("Or", b'f(a, (!"b")) || c'),
        ("FunctionCall", b'f(a, (!"b"))'),
        ("Literal", b"a"),
        ("Not", b'(!"b")'),
        ("Literal", b'"b"'),
        ("Literal", b"c"),
        ("If", b"if d then e endif"),
        ("Literal", b"d"),
        ("Literal", b"e"),
    ]


def test_a_call_knows_where_its_name_is():
    call = parse(b"( mount (a))", "s").root
    assert isinstance(call, FunctionCall)
    assert (call.name, call.name_span) == ("mount", Span(2, 7))


@pytest.mark.parametrize(
    ("operator", "value"), [(b";", b"a"), (b"+", b"a" * 30_000), (b"&&", b"a"), (b"||", b"a")]
)
def test_a_chain_is_not_nesting(operator, value):
    assert outcome(operator.join([b"a"] * 30_000)) == ("value", value, b"")


@pytest.mark.parametrize(
    ("opener", "closer"), [(b"concat(", b")"), (b"if a then ", b" endif"), (b'("" + ', b")")]
)
def test_nesting_works_up_to_the_limit_and_is_refused_beyond(opener, closer):
    depth = MAX_NESTING - 1
    assert outcome(opener * depth + b"x" + closer * depth)[:2] == ("value", b"x")
    with pytest.raises(ScriptSyntaxError, match="nested more than"):
        parse(opener * MAX_NESTING + b"x" + closer * MAX_NESTING, "s")


def test_too_large_a_script_is_refused():
    with pytest.raises(ScriptSyntaxError, match="limit of 16 MiB"):
        parse(b"a" * (MAX_SCRIPT_SIZE + 1), "s")


@settings(max_examples=200)
@given(damaged_scripts() | st.binary(max_size=30))
def test_damage_gives_our_own_error(source):
    try:
        report = parse(source, "s").excerpt(Span(0, 1))
    except ScriptSyntaxError as error:
        report = str(error)
    assert "^" in report
    assert not set(report) & set("\0\r\x1b")


def test_an_excerpt_puts_the_caret_under_the_span():
    source = Source('a;\n\t"é日" + b\x1b;\n'.encode(), "s")
    at = source.source.index(b"b")
    assert source.excerpt(Span(at, at + 2)).split("\n") == [
        "s:2:9",
        '      "é日" + b\\x1b;',
        "              ^~~~~",
    ]


def test_a_long_line_is_windowed():
    _, line, caret = (
        Source(b"a" * 5000 + b"X" + b"b" * 5000, "s").excerpt(Span(5000, 5001)).split("\n")
    )
    assert len(line) < 130
    assert line.startswith("  ...a")
    assert line.endswith("b...")
    assert line[caret.index("^")] == "X"


def test_tables_are_cached_only_where_nobody_else_can_write(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = os.path.dirname(private_file("tables"))
    assert os.stat(folder).st_mode & 0o777 == 0o700
    os.chmod(folder, 0o777)
    assert private_file("tables") is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "no" / "such"))
    assert private_file("tables") is None
