import pytest
from hypothesis import given, settings

from edify.errors import ScriptSyntaxError
from edify.formatter import format_script
from edify.lexer import tokenize
from edify.mending import mend
from edify.printer import WIDTH
from tests.support.edify_scripts import damaged_scripts, outcome, scripts


def formatted(source):
    return format_script(source, "s").source


def test_layout():
    assert formatted(
        b"\n\n#top  \na( 1,2 ) ;b( );# why\n\n\n\nif ! a==b then\n#in\nc;else d||( e;f; ) endif;"
        b"g(1,\n2);assert( a==b )"
    ).decode().split("\n") == [
        "#top",
        "a(1, 2);",
        "b();  # why",
        "",
        "if !a == b then",
        "    #in",
        "    c;",
        "else",
        "    d || (",
        "        e;",
        "        f;",
        "    )",
        "endif;",
        "g(1,",
        "    2);",
        "assert(a==b)",
        "",
    ]


def test_a_long_call_is_filled():
    lines = formatted(b"f(%s);" % b",".join([b'"/system/bin/x"'] * 2000)).splitlines()
    assert all(WIDTH - 17 < len(line) <= WIDTH for line in lines[:-1])
    assert len(lines) == 400


@settings(max_examples=200)
@given(scripts)
def test_tokens_comments_and_meaning_stay_and_a_second_run_changes_nothing(source):
    once, repairs = format_script(source, "s")
    assert not repairs
    assert [token.text for token in tokenize(once)] == [token.text for token in tokenize(source)]
    assert outcome(once) == outcome(source)
    assert formatted(once) == once


@settings(max_examples=150)
@given(damaged_scripts())
def test_damage_is_mended_or_refused(source):
    try:
        once = formatted(source)
    except ScriptSyntaxError:
        return
    assert format_script(once, "s") == (once, [])


CLEAN = '# é\na("é\nb", "c");\n'


@pytest.mark.parametrize(
    ("source", "codes"),
    [
        (CLEAN.replace("\n", "\r\n").encode(), ["crlf"]),
        (CLEAN.replace("\n", "\r\r\n").encode(), ["crlf"]),
        (CLEAN.replace("\n", "\r").encode(), ["crlf"]),
        (CLEAN.encode("utf-8-sig"), ["bom"]),
        (CLEAN.replace("\n", "\r\n").encode("utf-16"), ["utf-16", "crlf"]),
        *((CLEAN.encode(codec), ["utf-16"]) for codec in ("utf-16-le", "utf-16-be", "utf-32")),
        *(
            (CLEAN.replace('"c"', f"{left}c{right}").encode(), ["curly-quotes"])
            for left, right in (
                "\u201c\u201d",
                '\u201c"',
                '"\u201d',
                "\u201e\u201c",
                "\u2018\u2019",
            )
        ),
    ],
)
def test_an_editors_damage_is_mended(source, codes):
    mended, repairs = mend(source, "s")
    assert (mended.decode(), [repair.mistake.code for repair in repairs]) == (CLEAN, codes)


def test_curly_quotes_inside_strings_and_comments_stay():
    kept = 'a("say \u201chi\u201d, ok"); # \u201cx\u201d;\n'
    mended, [repair] = mend(f"{kept}b(\u201c#1 \\\u201d\u201d);".encode(), "s")
    assert mended.decode() == f'{kept}b("#1 \\"");'
    assert (repair.line, repair.column) == (2, 3)


def test_several_curly_strings_on_a_line_stay_apart():
    source = 'f(\u201ca\u201d + "b\u201d + \u201cc\u201d, \u201cd\u201d);'.encode()
    assert mend(source, "s").source == b'f("a" + "b" + "c", "d");'


def test_a_last_comment_gets_its_newline():
    assert formatted(b"a;\n# end") == b"a;\n# end\n"


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (b'a; "b;\nc;\n', "never closed"),
        (b"a;\0b;", "NUL"),
        (b"a; # c\0\nb;", "NUL"),
        ("a;".encode("utf-16") + b"b", "damaged at byte"),
        (b"a()\r\nb()\r\n", 'missing ";"'),
    ],
)
def test_text_is_never_lost(source, cause):
    with pytest.raises(ScriptSyntaxError, match=cause):
        formatted(source)
