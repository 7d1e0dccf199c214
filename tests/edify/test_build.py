import pytest
from hypothesis import given
from hypothesis import strategies as st

from edify import build
from edify.build import call, comment, not_equals, render
from edify.errors import EdifyError
from edify.formatter import format_script
from edify.parser import parse
from tests.support.edify_scripts import outcome, scripts


def test_a_script_reads_as_if_written_by_hand():
    source = render(
        [
            comment("Check\nabort();"),
            build.or_(build.not_(call("less_than_int", 5, -1)), call("abort", 'a "b"')),
            build.if_(
                build.and_(build.or_("a", "b"), build.equals(build.concat("c", "d"), "e")),
                [call("set", build.octal(0o644), build.hexadecimal(192), 0.5)],
                [comment("nothing")],
            ),
        ]
    )
    assert source.decode().splitlines() == [
        "# Check",
        "# abort();",
        '!less_than_int(5, "-1") || abort("a \\"b\\"");',
        'if ("a" || "b") && "c" + "d" == "e" then',
        "    set(0644, 0xc0, 0.500000);",
        "else",
        "    # nothing",
        '    "";',
        "endif;",
    ]
    assert format_script(source, "s").source == source


@given(st.binary().map(lambda data: data.replace(b"\0", b'\\x41"')))
def test_any_bytes_stay_a_literal(data):
    assert outcome(render([call("concat", data)])) == ("value", data, b"")


@given(st.text(st.characters(codec="utf-8", min_codepoint=1) | st.sampled_from("\r\n")))
def test_any_text_stays_a_comment(text):
    assert outcome(render([build.literal("a"), comment(text)])) == ("value", b"a", b"")


@pytest.mark.parametrize("name", ["if", "a b", "", 'x");abort("'])
def test_any_name_stays_a_name(name):
    assert parse(render([call(name)]), "s").root.name == name


@given(scripts)
def test_parentheses_keep_the_meaning_of_any_tree(source):
    source = source.replace(b"assert", b"concat")  # its message would quote the new text
    assert outcome(render([parse(source, "s").root])) == outcome(source)


@pytest.mark.parametrize("make", [build.literal, comment])
def test_a_nul_is_refused(make):
    with pytest.raises(EdifyError, match="NUL"):
        make("a\0b")


def test_not_equals():
    assert render([not_equals("a", "b")]) == b'"a" != "b";\n'
